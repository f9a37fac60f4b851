"""Work that the first process of a job does as if it were alone, while the others answer its requests."""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from tomoflow.runtime import checkpoints, distributed

Value = TypeVar("Value")

# How long the others wait for the next request. In milliseconds it still fits into 32 bits.
PATIENCE = timedelta(days=24)


@dataclass(frozen=True)
class _Outcome:
    """The leader's last message."""

    value: Any = None
    error: BaseException | None = None
    place: checkpoints.Place | None = None


class Team:
    """All processes of a job, of which the first is the *leader*. All make one at the same time.

    Args:
        common: Objects that every process has, in the same order. Where the leader's value holds one, the
            others use their own, so it need not be possible to pickle it.
    """

    def __init__(self, common: Sequence[object] = ()) -> None:
        self._common = common
        self.size = distributed.size()
        self.rank = distributed.rank()
        # Messages have a group of their own, since the job's would time out while the leader works alone.
        with distributed.talking():
            self._group = dist.new_group(backend="gloo", timeout=PATIENCE)
        self._are_listening = True

    def lead(self, work: Callable[[], Value]) -> Value:
        """Runs `work` in the leader, and passes its value or its error on to those that `follow`."""
        try:
            with distributed.alone():
                value = work()
            outcome = _pickled(_Outcome(value, place=checkpoints.place()), self._common)
        except BaseException as error:
            # If the others are in the middle of a request, they learn of the error when this process ends.
            if self._are_listening:
                checkpoints.rescue(error)  # Now, since torchrun ends this process as soon as another fails.
                with suppress(ConnectionError):
                    self._finish(pickle.dumps(_Outcome(error=_portable(error))))
            raise
        self._finish(outcome)
        return value

    @contextmanager
    def request(self, message: object) -> Iterator[None]:
        """Makes the others answer a message. In the block, the leader does its side of that answer."""
        self._are_listening = False
        self._announced(pickle.dumps(message))
        yield
        self._are_listening = True

    def follow(self, answer: Callable[[Any], object]) -> Any:
        """Calls `answer` for each of the leader's requests. Returns its value, or raises its error."""
        while True:
            message = _unpickled(self._announced(), self._common)
            if isinstance(message, _Outcome):
                break
            answer(message)
        self._disband()
        if message.error is not None:
            raise message.error
        checkpoints.move_to(message.place)
        return message.value

    def _announced(self, message: bytes = b"") -> bytes:
        """The leader's `message`, in every process."""
        messages = [message]
        with distributed.talking():
            dist.broadcast_object_list(messages, 0, self._group)
        return messages[0]

    def _finish(self, outcome: bytes) -> None:
        self._announced(outcome)
        self._disband()

    def _disband(self) -> None:
        distributed.agreed(0)  # Closing a connection could drop a message that has not been read.
        dist.destroy_process_group(self._group)


def _pickled(message: object, common: Sequence[object]) -> bytes:
    """The message as bytes, in which each of the `common` objects is replaced by its index."""
    index_by_id = {id(item): index for index, item in enumerate(common)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            return index_by_id.get(id(item))

    file = io.BytesIO()
    Pickler(file).dump(message)
    return file.getvalue()


def _unpickled(message: bytes, common: Sequence[object]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return common[index]

    return Unpickler(io.BytesIO(message)).load()


def _portable(error: BaseException) -> BaseException:
    """The error itself if another process can rebuild it, or else one that quotes it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"the first process failed with {error!r}")
    return error
