"""Measures the peak memory of this process, on Linux."""

import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Value = TypeVar("Value")

KIBIBYTE = 1024
RESET_PEAK_CODE = "5"  # See clear_refs in the manual page proc(5).


def peak() -> int:
    """Returns the largest resident memory so far, in bytes. Unlike `getrusage`, a spawn starts it afresh."""
    lines = Path("/proc/self/status").read_text().splitlines()
    high_water_mark = next(line for line in lines if line.startswith("VmHWM"))
    return KIBIBYTE * int(high_water_mark.split()[1])


def reset_peak() -> None:
    """Lowers the recorded peak to the memory that is resident now."""
    Path("/proc/self/clear_refs").write_text(RESET_PEAK_CODE)


def in_new_process(measure: Callable[..., Value], *arguments: Any) -> Value:
    """Calls `measure` in a new process, so that earlier work does not count towards its peak."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)
