"""Measures `sirt` on a cone scan in several processes against one: its speed, and its memory per process.

Each process has one thread. A time is the median over the repeats, followed by the lowest and the highest.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tomoflow import Motion, Scan, methods
from tomoflow.io import open_scan
from tomoflow.result.progress import FiguresOnly
from tomoflow.runtime import distributed

from footprint import peak, reset_peak
from timing import median_and_range, ratios
from workloads import Workload, one_turn

TIMED_SIZE = 128
MEMORY_SIZE = 256
# The projections divide better than the image, which ends up whole. So few views are the harder case.
MEMORY_VIEWS = 64
ITERATIONS = 2  # The second is the first that starts with all of a method's arrays in place.


@dataclass(frozen=True)
class Peaks:
    """The peak resident memory above the imports, in bytes, from opening a scan to holding its image."""

    alone: int
    """In one process."""
    shared: int
    """In that one of several processes which takes the most."""

    @property
    def ratio(self) -> float:
        return self.shared / self.alone


def sirt_memory(processes: int = 4, size: int = MEMORY_SIZE, views: int = MEMORY_VIEWS) -> Peaks:
    """Measures the memory of `sirt` on a cone scan of `size`³ voxels, alone and in so many `processes`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.npz"
        _write_scan(path, size, views)
        return Peaks(alone=_launch(1, "memory", path), shared=_launch(processes, "memory", path))


def sirt_seconds(processes: int = 2, repeats: int = 3) -> dict[str, dict[str, list[float]]]:
    """Times an iteration of `sirt`. Gives for each case the seconds of each repeat, 'alone' and 'shared'."""
    return _launch(processes, "seconds", repeats)


def _write_scan(path: Path, size: int, views: int) -> None:
    """Writes the scan of a centred ball, in the geometry of `one_turn`."""
    pixels = torch.linspace(-1, 1, size)
    chords = (0.8**2 - pixels[:, None] ** 2 - pixels**2).clamp(min=0).sqrt()
    np.savez(
        path,
        projections=chords.expand(views, size, size).numpy(),
        angles=one_turn("cone", size, views).angles.numpy(),
        shape=(size, size, size),
        source_distance=3 * size,
        detector_distance=1.5 * size,
        pixel_size=1.5,
        voxel_size=1.0,
    )


def _launch(processes: int, worker: str, argument: object) -> Any:
    """Runs one of the `WORKERS` in so many processes, and returns what it returned in the first."""
    command = [sys.executable]
    if processes > 1:
        command += ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        command += [f"--nproc-per-node={processes}"]
    command += [__file__, "--worker", worker, str(argument)]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    return json.loads(printed.splitlines()[-1])


def _memory_worker(path: str) -> int:
    reset_peak()
    imports = peak()
    scan = open_scan(path).read(shared=True)
    methods.sirt(scan, iterations=ITERATIONS)
    return int(distributed.agreed(peak() - imports, "max"))


def _seconds_worker(repeats: str) -> dict[str, dict[str, list[float]]]:
    work = Workload("cone", TIMED_SIZE)
    whole = Scan(work.projections, work.geometry)
    shared = whole.shared()
    seconds = {}
    for case, motion in {"sirt": None, "sirt through a B-spline": work.motion}.items():
        alone = []
        together = []
        for _ in range(int(repeats)):  # The two take turns, so that a slow spell falls on both.
            if distributed.rank() == 0:
                alone.append(_iteration_seconds(whole, motion))
            together.append(_iteration_seconds(shared, motion))
        seconds[case] = {"alone": alone, "shared": together}
    return seconds


def _iteration_seconds(scan: Scan, motion: Motion | None) -> float:
    """The time from the end of the last iteration but one to the end of the last."""
    ends: list[float] = []
    clock = FiguresOnly(lambda _: ends.append(time.perf_counter()))
    methods.sirt(scan, motion, iterations=ITERATIONS, callback=clock)
    return ends[-1] - ends[-2]


WORKERS = {"memory": _memory_worker, "seconds": _seconds_worker}


def _work(worker: str, argument: str) -> None:
    """Runs in every process that `_launch` starts."""
    with distributed.joined():
        found = WORKERS[worker](argument)
        if distributed.rank() == 0:
            print(json.dumps(found))


def print_tables(repeats: int) -> None:
    print("\n| An iteration | One process | Two | Ratio |\n|---|---|---|---|")
    for case, seconds in sirt_seconds(repeats=repeats).items():
        alone = median_and_range(seconds["alone"], 2, " s")
        shared = median_and_range(seconds["shared"], 2, " s")
        speed_up = median_and_range(ratios(seconds["alone"], seconds["shared"]), 2, "×")
        print(f"| {case} | {alone} | {shared} | {speed_up} |")

    peaks = sirt_memory()
    print("\n| Memory above the imports | One process | The largest of four | Ratio |\n|---|---|---|---|")
    print(f"| sirt | {peaks.alone / 1e6:.0f} MB | {peaks.shared / 1e6:.0f} MB | {peaks.ratio:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="how often to time; default: 3")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.worker:
        _work(*flags.worker)
        return
    if flags.repeats < 1:
        parser.error(f"--repeats must be at least 1, but is {flags.repeats}")
    print_tables(flags.repeats)


if __name__ == "__main__":
    main()
