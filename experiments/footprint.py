"""Peak memory, on Linux."""

import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any


def peak() -> int:
    """The largest resident memory so far, in bytes. Unlike `getrusage`, it starts afresh after a spawn."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def reset_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def in_new_process(measure: Callable[..., str], *arguments: Any) -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)
