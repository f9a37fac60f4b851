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
    """One loop's place in the checkpoint. `description` and `checksum` show that it does the same work."""

    def __init__(self, name: str, description: str, checksum: float) -> None:
        self._journal = _journal.get()
        self._record = {"description": description, "checksum": checksum}
        self.saved: State | None = None
        """What the loop last kept, if the run is a resumed one."""
        if self._journal is None:
            return
        self._key = self._journal.next_key(name)
        found = self._journal.loops.get(self._key) or self._journal.take_over(self._key, self._record)
        if found is not None:
            if not _is_same_work(found, self._record):
                raise self._journal.mismatch()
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


def unnamed_loops(belongs: Callable[[State], bool]) -> list[State]:
    """The loops of a format-1 checkpoint that none has taken over, in their order, for a caller to migrate.

    Each has a 'description', a 'checksum' and a 'state'. Unless one `belongs` to this run, it is refused.
    """
    if (journal := _journal.get()) is None:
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
    """What `compute` gives, and appends to `log`; or both from the checkpoint, with tensors on the CPU.

    `checksum` shows that it is the same work. Loops within are kept only until it ends.
    """
    if (journal := _journal.get()) is None:
        return compute()
    loop, logged = Loop(name, description, checksum), len(log)
    if loop.saved:
        log.extend(loop.saved["log"])
        return loop.saved["value"]
    outer = journal.prefix, journal.started
    journal.prefix, journal.started = f"{loop._key} / ", Counter()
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
    started: Counter[str] = field(default_factory=Counter)
    is_migrated: bool = False
    written: float = field(default_factory=time.monotonic)

    def next_key(self, name: str) -> str:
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
        if len(unnamed) == len(self.loops) > 0 and not self.is_migrated and "." not in unnamed[0]:
            raise self.mismatch()
        return None

    def mismatch(self) -> ValueError:
        return ValueError(
            f"{self.path} was written for another scan or other settings; "
            "run with those, or remove it to start afresh"
        )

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


def _is_same_work(one: State, other: State) -> bool:
    is_same_data = math.isclose(one["checksum"], other["checksum"], rel_tol=1e-4)
    return is_same_data and one["description"] == other["description"]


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
            loops = json.loads(file["loops"][()], object_hook=loaded)
            return {UNNAMED + key: loop for key, loop in loops.items()} if found == 1 else loops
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
