"""Times calls in turns, so that a slow spell of the machine falls on all of them."""

import ctypes
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from footprint import peak, reset_peak

SHORTEST_TURN = 0.2  # Seconds, for which a quick call is repeated.
LONGEST_TURN = 12  # A slower call is timed only once.


class Cost(NamedTuple):
    turns: list[float]
    """The seconds of one call, in each turn."""
    memory: int
    """The bytes at its peak, above what was held before."""

    @property
    def seconds(self) -> float:
        return statistics.median(self.turns)

    def over(self, other: "Cost") -> float:
        """The median ratio of the times."""
        return statistics.median(a / b for a, b in zip(self.turns, other.turns, strict=True))

    def __str__(self) -> str:
        return f"{1000 * self.seconds:.{1 if self.seconds < 0.1 else 0}f} ms, {self.memory / 1e6:.0f} MB"


def costs(calls: Mapping[str, Callable[[], Any]], turns: int) -> dict[str, Cost]:
    found = {name: Cost([], _memory(call)) for name, call in calls.items()}
    for _ in range(turns):
        for name, call in calls.items():
            before = found[name].turns
            times = before[:1] if before and before[0] > LONGEST_TURN else [seconds(call)]
            while sum(times) < SHORTEST_TURN:
                times.append(seconds(call))
            found[name].turns.append(statistics.median(times))
    return found


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def _memory(call: Callable[[], Any]) -> int:
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    ctypes.CDLL(None).malloc_trim(0)  # Memory that was freed but kept would hide what the call takes.
    reset_peak()
    before = peak()
    call()
    return peak() - before
