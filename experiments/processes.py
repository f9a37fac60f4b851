"""Times iterations on a 128³ cone scan in one process and in two, each of one thread.

Each figure is the median over the repeats, followed by the lowest and the highest value.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from itertools import pairwise

from tomoflow import Motion, Scan, methods
from tomoflow.runtime import distributed

from timing import median_and_range, ratios
from workloads import Workload

CASES = ("sirt", "sirt through a B-spline")
ITERATIONS = 4


def iteration_seconds(scan: Scan, motion: Motion | None) -> float:
    """Returns the median time from the end of one SIRT iteration to the end of the next."""
    ends: list[float] = []
    methods.sirt(scan, motion, iterations=ITERATIONS, callback=lambda _: ends.append(time.perf_counter()))
    return statistics.median(end - start for start, end in pairwise(ends))


def worker() -> None:
    """Runs in every process that torchrun starts. The first prints a time for each of `CASES`, in order."""
    work = Workload("cone", 128)
    scan = Scan(work.projections, work.geometry).shared()
    for motion in (None, work.motion):
        seconds = iteration_seconds(scan, motion)
        if distributed.rank() == 0:
            print(seconds)


def launch(processes: int) -> dict[str, float]:
    """Runs this file under torchrun, and returns the seconds of an iteration in each case."""
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        f"--nproc-per-node={processes}",
        __file__,
    ]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    times = printed.split()[-len(CASES) :]
    return {case: float(seconds) for case, seconds in zip(CASES, times, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="how often to measure; default: 5")
    flags = parser.parse_args()
    if flags.repeats < 1:
        parser.error(f"--repeats must be at least 1, but is {flags.repeats}")

    # The two take turns, so that a slow spell of the machine falls on both.
    with_one = []
    with_two = []
    for _ in range(flags.repeats):
        with_one.append(launch(processes=1))
        with_two.append(launch(processes=2))

    print("| An iteration | One process | Two | Ratio |\n|---|---|---|---|")
    for case in CASES:
        one = [repeat[case] for repeat in with_one]
        two = [repeat[case] for repeat in with_two]
        speed_up = median_and_range(ratios(one, two), 2, "×")
        print(
            f"| {case} | {median_and_range(one, 2, ' s')} | {median_and_range(two, 2, ' s')} | {speed_up} |"
        )


if __name__ == "__main__":
    if "LOCAL_RANK" in os.environ:  # Set by torchrun.
        with distributed.joined():
            worker()
    else:
        main()
