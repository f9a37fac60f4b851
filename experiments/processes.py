"""Times iterations on a 128³ cone scan in one process and in two, each of one thread."""

import os
import statistics
import subprocess
import sys
import time
from itertools import pairwise

from tomoflow import Scan, methods
from tomoflow.runtime import distributed

from workloads import Workload

RUNS = (("sirt", False), ("sirt", True))


def job() -> None:
    """Prints the median seconds of an iteration of each run."""
    work = Workload("cone", 128)
    scan = Scan(work.projections, work.geometry).shared()
    for name, moving in RUNS:
        ends: list[float] = []
        getattr(methods, name)(
            scan,
            work.motion if moving else None,
            iterations=4,
            callback=lambda _, ends=ends: ends.append(time.perf_counter()),
        )
        if not distributed.rank():
            print(statistics.median(end - start for start, end in pairwise(ends)))


def timed(processes: int) -> list[float]:
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command += [f"--nproc-per-node={processes}", __file__]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    return [float(line) for line in printed.split()[-len(RUNS) :]]


def main() -> None:
    times = zip(timed(1), timed(2), strict=True)
    print("| An iteration | One process | Two | Ratio |\n|---|---|---|---|")
    for (name, moving), (one, two) in zip(RUNS, times, strict=True):
        print(f"| {name}{' through a B-spline' * moving} | {one:.2f} s | {two:.2f} s | {one / two:.2f}× |")


if __name__ == "__main__":
    if "LOCAL_RANK" in os.environ:
        with distributed.joined():
            job()
    else:
        main()
