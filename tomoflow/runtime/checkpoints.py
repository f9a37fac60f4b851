"""Lets a run that was cut short go on where it stopped.

Each long loop of a run has a name. On resuming, the run starts from the top, and each loop jumps to the
state that is stored under its name. Loops that share a name are told apart by their order.

Format 1 numbered its loops. Each of those is taken over by the first loop that has its description.
"""

import json
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from tomoflow.runtime import checks, distributed, files

FORMAT = "tomoflow checkpoint"
FORMAT_VERSION = 2
UNNAMED = "unnamed "  # Before the number of a loop from format 1.
TENSOR_KEY = "$tensor"  # In the file's JSON, it marks the name of a tensor's dataset.
CHECKSUM_TOLERANCE = 1e-4  # Relative.

State: TypeAlias = dict[str, Any]
"""Tensors, numbers, text and None, in any lists and in dictionaries with text for keys."""


@contextmanager
def checkpointed(path: str | os.PathLike[str], every: float = 30.0) -> Iterator[None]:
    """Saves the progress of the methods that run in a `with` block, and resumes from it.

    Run the same block again to resume. The file is removed when the block ends without an error. In a job of
    several processes, all enter the block, and the first one writes.

    Args:
        path: The checkpoint file. If it exists, the run resumes from it.
        every: About how many seconds pass between two writes.

    Raises:
        ValueError: If the file is damaged, is no checkpoint, or is of a newer format. A method in the block
            raises it if the file was written for another scan or other settings.
        OSError: If the file cannot be written.
    """
    journal = _Journal(files.require_writable(path), checks.not_negative(every, "every"))
    if journal.path.exists():
        journal.loops = _read(journal.path)
    distributed.agreed(0)  # Waits until all processes have read the file, before it is replaced.
    token = _journal.set(journal)
    try:
        yield
    except BaseException as error:
        rescue(error)
        raise
    finally:
        _journal.reset(token)
    if distributed.rank() == 0:
        journal.path.unlink(missing_ok=True)


def rescue(error: BaseException) -> None:
    """Writes the checkpoint at once, if there is one and the run can be resumed after this error."""
    journal = _journal.get()
    if journal is None or not isinstance(error, KeyboardInterrupt | OSError) or error is journal.rescued_from:
        return
    # Even an empty checkpoint lets the run be resumed over its own outputs.
    with suppress(OSError):
        journal.write()
        journal.rescued_from = error


@contextmanager
def paused() -> Iterator[None]:
    """Keeps the loops of a block out of the checkpoint, as for work that differs from process to process."""
    token = _journal.set(None)
    try:
        yield
    finally:
        _journal.reset(token)


@dataclass(frozen=True)
class Place:
    """How far a run has come among its loops, which decides the keys of those that follow."""

    started: Counter[str]
    is_migrated: bool


def place() -> Place | None:
    """This process's place in the run, or None outside a `checkpointed` block."""
    journal = _journal.get()
    return None if journal is None else Place(journal.started.copy(), journal.is_migrated)


def move_to(reached: Place | None) -> None:
    """Skips the loops that another process ran by itself, up to the place that it has `reached`."""
    journal = _journal.get()
    if journal is not None and reached is not None:
        journal.started = reached.started
        journal.is_migrated = reached.is_migrated


class Loop:
    """One loop's place in the checkpoint. Outside a `checkpointed` block it does nothing.

    A loop starts from `saved`, if there is such a state, and calls `keep` after each iteration. The
    `description` and `checksum` of its work must match those stored under its `name`, or it is refused.

    In a job, all processes run a loop `together`. If they do not, it waits for no other process, and only the
    first one's is kept.
    """

    def __init__(self, name: str, description: str, checksum: float, together: bool = True) -> None:
        self._journal = _journal.get()
        self._together = together
        self._record = {"description": description, "checksum": checksum}
        self.saved: State | None = None
        """What the loop last kept, if the run is a resumed one."""
        if self._journal is None:
            return
        self._key = self._journal.next_key(name)
        found = self._journal.loops.get(self._key) or self._journal.take_over(self._key, self._record)
        if found is None:
            return
        if _is_same_work(found, self._record):
            self.saved = _copied(found["state"])
        elif together or distributed.rank() == 0:
            raise self._journal.mismatch()

    @property
    def is_kept(self) -> bool:
        """Whether the loop runs within a `checkpointed` block."""
        return self._journal is not None

    def keep(self, state: Callable[[], State], last: bool = False, now: bool = False) -> None:
        """Records the loop's state and writes the file, if a checkpoint is due or `now` is set.

        The `last` state is always recorded, for the next write. `state` is called only when it is needed.
        """
        if self._journal is None:
            return
        due = now or self._journal.due(self._together)
        if not (due or last):
            return
        self._journal.loops[self._key] = {**self._record, "state": _copied(state())}
        if due:
            self._journal.write()


def unnamed_loops(belongs: Callable[[State], bool]) -> list[State]:
    """The loops of a format-1 checkpoint that none has taken over, in their order, for a caller to migrate.

    Each has a 'description', a 'checksum' and a 'state'. Unless one `belongs` to this run, it is refused.
    """
    journal = _journal.get()
    if journal is None:
        return []
    loops = [loop for key, loop in journal.loops.items() if key.startswith(UNNAMED)]
    if loops and not any(map(belongs, loops)):
        raise journal.mismatch()
    journal.is_migrated = True
    return loops


def is_format_1() -> bool:
    """Whether the run goes on from a checkpoint whose loops were numbered."""
    journal = _journal.get()
    return journal is not None and any(key.startswith(UNNAMED) for key in journal.loops)


def remembered(
    name: str, description: str, checksum: float, log: list[Any], compute: Callable[[], State]
) -> State:
    """Runs `compute` as one stage of a run, or takes its value from the checkpoint, with tensors on the CPU.

    The entries that `compute` appends to `log` are stored and restored with the value. Loops within the stage
    are kept only until it ends. The first three arguments are those of `Loop`.
    """
    journal = _journal.get()
    if journal is None:
        return compute()
    loop = Loop(name, description, checksum)
    if loop.saved:
        log.extend(loop.saved["log"])
        return loop.saved["value"]

    log_start = len(log)
    outer_prefix = journal.prefix
    outer_started = journal.started
    journal.prefix = f"{loop._key} / "
    journal.started = Counter()
    value = compute()
    journal.loops = {key: item for key, item in journal.loops.items() if not key.startswith(journal.prefix)}
    journal.prefix = outer_prefix
    journal.started = outer_started
    loop.keep(lambda: {"value": value, "log": log[log_start:]}, last=True)
    return value


@dataclass
class _Journal:
    """The checkpoint of the current `checkpointed` block, as it is held in memory."""

    path: Path
    every: float
    """The seconds between two writes."""
    loops: State = field(default_factory=dict)
    """By key, each loop's 'description', 'checksum' and 'state'."""
    prefix: str = ""
    """What the keys start with, within a `remembered` stage."""
    started: Counter[str] = field(default_factory=Counter)
    """How many loops of each name have started under this prefix."""
    is_migrated: bool = False
    """Whether this run has accepted the loops of a format-1 file."""
    written: float = field(default_factory=time.monotonic)
    """When the file was last written, or else when the block began."""
    rescued_from: BaseException | None = None
    """The error after which the file has been written already."""

    def next_key(self, name: str) -> str:
        """The key of the next loop of this name: 'name', then 'name (2)', and so on."""
        self.started[name] += 1
        if self.started[name] == 1:
            return f"{self.prefix}{name}"
        return f"{self.prefix}{name} ({self.started[name]})"

    def take_over(self, key: str, record: State) -> State | None:
        """The first loop of format 1 that does the same work, which is stored under `key` from now on."""
        unnamed = [name for name, loop in self.loops.items() if name.startswith(UNNAMED) and "state" in loop]
        for name in unnamed:
            if _is_same_work(self.loops[name], record):
                self.is_migrated = True
                self.loops[key] = self.loops[name]
                self.loops[name] = dict(record)
                return self.loops[key]
        is_all_unclaimed = bool(unnamed) and len(unnamed) == len(self.loops) and not self.is_migrated
        if is_all_unclaimed and "." not in unnamed[0]:
            raise self.mismatch()
        return None

    def mismatch(self) -> ValueError:
        return ValueError(
            f"{self.path} was written for another scan or other settings; "
            "run with those, or remove it to start afresh"
        )

    def due(self, together: bool) -> bool:
        """Whether it is time to write. The first process's clock decides for all that work `together`."""
        is_due_here = distributed.rank() == 0 and time.monotonic() - self.written >= self.every
        return bool(distributed.agreed(is_due_here)) if together else is_due_here

    def write(self) -> None:
        """Writes the loops as JSON in an HDF5 file, with each tensor in a dataset of its own."""
        import h5py

        if distributed.rank() > 0:
            return
        with files.replacing(self.path) as draft, h5py.File(draft, "w") as file:
            tensors = file.create_group("tensors")

            def stored(tensor: Tensor) -> State:
                name = str(len(tensors))
                tensors[name] = tensor.numpy(force=True)
                return {TENSOR_KEY: name}

            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file["loops"] = json.dumps(self.loops, default=stored)
        self.written = time.monotonic()


_journal: ContextVar[_Journal | None] = ContextVar("journal", default=None)


def _is_same_work(one: State, other: State) -> bool:
    is_same_data = math.isclose(one["checksum"], other["checksum"], rel_tol=CHECKSUM_TOLERANCE)
    return is_same_data and one["description"] == other["description"]


def _read(path: Path) -> State:
    """The loops in a checkpoint file, by key."""
    import h5py

    def loaded(item: State) -> Any:
        if TENSOR_KEY not in item:
            return item
        dataset = file["tensors"][item[TENSOR_KEY]]
        return torch.from_numpy(np.asarray(dataset[()]))

    try:
        with h5py.File(path, "r") as file:
            if file.attrs["format"] != FORMAT:
                raise KeyError(f"it is a {file.attrs['format']}")
            version = file.attrs["format_version"]
            if version > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {version}, past {FORMAT_VERSION}; upgrade tomoflow"
                )
            loops = json.loads(file["loops"][()], object_hook=loaded)
            if version == 1:
                return {UNNAMED + key: loop for key, loop in loops.items()}
            return loops
    except (OSError, KeyError) as error:
        raise ValueError(
            f"cannot resume from {path}: it is damaged, or not a checkpoint ({error}); name another file"
        ) from error


def _copied(value: Any) -> Any:
    """A deep copy of a state, with its tensors on the CPU and its tuples as lists."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
