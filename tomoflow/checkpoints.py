"""Lets a run that was cut short go on where it stopped.

A run repeats itself exactly, so its long loops are told apart by the order in which they start. On resuming,
the run starts from the top, and each loop jumps to the state that it had reached.
"""

import json
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from tomoflow import checks, distributed, files

FORMAT = "tomoflow checkpoint"
FORMAT_VERSION = 1

State: TypeAlias = dict[str, Any]
"""Tensors, numbers, text and None, in any lists and in dictionaries with text for keys."""


@contextmanager
def checkpointed(path: str | os.PathLike[str], every: float = 30.0) -> Iterator[None]:
    """Saves the methods run in the block to `path`, about `every` so many seconds, and resumes from it.

    The file is removed when the block ends well. Run the same block again to resume. In a job of several
    processes, all enter the block, and the first one writes.
    """
    journal = _Journal(files.require_writable(path), checks.not_negative(every, "every"))
    if journal.path.exists():
        journal.loops = _read(journal.path)
    distributed.agreed(0)  # All have read it before it is replaced.
    token = _journal.set(journal)
    try:
        yield
    except (KeyboardInterrupt, OSError):  # Even an empty one lets the run be resumed over its own outputs.
        with suppress(OSError):
            journal.write()
        raise
    finally:
        _journal.reset(token)
    if not distributed.rank():
        journal.path.unlink(missing_ok=True)


class Loop:
    """One loop's place in the checkpoint. `description` and `checksum` show that it is the same loop."""

    def __init__(self, description: str, checksum: float) -> None:
        self._journal, self._record = _journal.get(), {"description": description, "checksum": checksum}
        self.saved: State | None = None
        """What the loop last kept, if the run is a resumed one."""
        if self._journal is None:
            return
        self._key = self._journal.next_key()
        if (found := self._journal.loops.get(self._key)) is not None:
            if found["description"] != description or not math.isclose(
                found["checksum"], checksum, rel_tol=1e-4
            ):
                raise ValueError(
                    f"{self._journal.path} was written for another scan or other settings; "
                    "run with those, or remove it to start afresh"
                )
            self.saved = _copied(found["state"])

    @property
    def is_kept(self) -> bool:
        return self._journal is not None

    def keep(self, state: Callable[[], State], last: bool = False, now: bool = False) -> None:
        """Asks for the state only when a checkpoint is due, or the loop has ended."""
        if self._journal is None or not ((due := now or self._journal.due()) or last):
            return
        self._journal.loops[self._key] = {**self._record, "state": _copied(state())}
        if due:
            self._journal.write()


def remembered(description: str, checksum: float, log: list[Any], compute: Callable[[], State]) -> State:
    """What `compute` gives, and appends to `log`; or both from the checkpoint, with tensors on the CPU.

    `checksum` shows that it is the same work. Loops within are kept only until it ends.
    """
    if (journal := _journal.get()) is None:
        return compute()
    loop, logged = Loop(description, checksum), len(log)
    if loop.saved:
        log.extend(loop.saved["log"])
        return loop.saved["value"]
    outer = journal.prefix, journal.started
    journal.prefix, journal.started = f"{loop._key}.", 0
    value = compute()
    journal.loops = {key: item for key, item in journal.loops.items() if not key.startswith(journal.prefix)}
    journal.prefix, journal.started = outer
    loop.keep(lambda: {"value": value, "log": log[logged:]}, last=True)
    return value


@dataclass
class _Journal:
    path: Path
    every: float
    loops: State = field(default_factory=dict)
    prefix: str = ""
    started: int = 0
    written: float = field(default_factory=time.monotonic)

    def next_key(self) -> str:
        self.started += 1
        return f"{self.prefix}{self.started - 1}"

    def due(self) -> bool:
        return bool(
            distributed.agreed(not distributed.rank() and time.monotonic() - self.written >= self.every)
        )

    def write(self) -> None:
        import h5py

        if distributed.rank():
            return
        with files.replacing(self.path) as draft, h5py.File(draft, "w") as file:
            tensors = file.create_group("tensors")

            def stored(tensor: Tensor) -> State:
                tensors[name := str(len(tensors))] = tensor.numpy(force=True)
                return {"$tensor": name}

            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file["loops"] = json.dumps(self.loops, default=stored)
        self.written = time.monotonic()


_journal: ContextVar[_Journal | None] = ContextVar("journal", default=None)


def _read(path: Path) -> State:
    import h5py

    def loaded(item: State) -> Any:
        return (
            torch.from_numpy(np.asarray(file["tensors"][item["$tensor"]][()])) if "$tensor" in item else item
        )

    try:
        with h5py.File(path, "r") as file:
            if file.attrs["format"] != FORMAT:
                raise KeyError(f"it is a {file.attrs['format']}")
            if (found := file.attrs["format_version"]) > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {found}, past {FORMAT_VERSION}; upgrade tomoflow"
                )
            return json.loads(file["loops"][()], object_hook=loaded)
    except (OSError, KeyError) as error:
        raise ValueError(
            f"cannot resume from {path}: it is damaged, or not a checkpoint ({error}); name another file"
        ) from error


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
