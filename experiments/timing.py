"""Times calls, and reports the median and the range of repeated measurements."""

import ctypes
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

import torch

from footprint import peak, reset_peak

Value = TypeVar("Value")

SHORTEST_TURN = 0.2  # In seconds. A quicker call is repeated until its turn has lasted this long.
LONGEST_TURN = 12  # In seconds. A slower call is timed only once.


@dataclass(frozen=True)
class Cost:
    """The time and the memory that a call takes."""

    seconds: list[float]
    """The time of one call in each turn. A call slower than `LONGEST_TURN` has only one entry."""
    memory: int
    """The bytes at its peak, above what was held before."""

    def __str__(self) -> str:
        milliseconds = [1e3 * turn for turn in self.seconds]
        decimals = 1 if statistics.median(milliseconds) < 100 else 0
        return f"{median_and_range(milliseconds, decimals, ' ms')}, {self.memory / 1e6:.0f} MB"


def median_and_range(values: Sequence[float], decimals: int, unit: str = "") -> str:
    """Formats repeated measurements as "median (lowest to highest)", such as "15.5 ms (14.9 to 17.0)"."""
    median = f"{statistics.median(values):.{decimals}f}{unit}"
    if len(values) == 1:
        return f"{median} (measured once)"
    return f"{median} ({min(values):.{decimals}f} to {max(values):.{decimals}f})"


def ratios(numerators: Sequence[float], denominators: Sequence[float]) -> list[float]:
    """Divides two series of times, turn by turn. A time that was measured once stands for every turn."""
    if len(numerators) == 1 or len(denominators) == 1:
        return [above / below for above, below in product(numerators, denominators)]
    return [above / below for above, below in zip(numerators, denominators, strict=True)]


def costs(calls: Mapping[str, Callable[[], Any]], turns: int) -> dict[str, Cost]:
    """Measures each call's memory, and then its time.

    The calls take turns, so that a slow spell of the machine falls on all of them.
    """
    measured = {name: Cost(seconds=[], memory=_memory(call)) for name, call in calls.items()}
    for _ in range(turns):
        for name, call in calls.items():
            times = measured[name].seconds
            if times and times[0] > LONGEST_TURN:
                continue
            times.append(_one_turn(call))
    return measured


def timed(call: Callable[..., Value], /, *arguments: Any, **keywords: Any) -> tuple[Value, float]:
    """Returns what the call returns and the seconds that it took, including its work on the GPU."""
    start = time.perf_counter()
    value = call(*arguments, **keywords)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return value, time.perf_counter() - start


def seconds(call: Callable[..., Any], /, *arguments: Any) -> float:
    """Returns the seconds that one call takes, including the time to free what it returns."""

    def call_and_discard() -> None:
        call(*arguments)

    _, elapsed = timed(call_and_discard)
    return elapsed


def _one_turn(call: Callable[[], Any]) -> float:
    """Returns the median seconds of a call, over as many calls as fill `SHORTEST_TURN`."""
    times = [seconds(call)]
    while sum(times) < SHORTEST_TURN:
        times.append(seconds(call))
    return statistics.median(times)


def _memory(call: Callable[[], Any]) -> int:
    """Returns the call's peak memory in bytes, above what was held before. That is the GPU's, if in use."""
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
