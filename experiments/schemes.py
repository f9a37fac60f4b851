"""Solves each objective by its classical loop and by gradient schemes, and plots them against time."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import tomoflow
from tomoflow import Descent, Motion, Result, Scan, losses, methods
from tomoflow.losses.noise import estimate_noise
from tomoflow.metrics import nodal_error, relative_error
from tomoflow.operators.resampling import binned, regridded
from tomoflow.result import Progress

from jailin_roux import simulated, stored

JUDGED_BINNING = 4
POINTS = 40
GRADIENT_SCHEMES = {
    "Adam": Descent(),
    "L-BFGS": Descent("lbfgs"),
    "Adam, alternating": Descent(alternating=True),
    "Adam, a third of the views": Descent(batch=100),
}


def traced(solve: Callable[..., Result]) -> list[tuple[float, Result]]:
    """The estimates while the motion was being found, each with its time. They are judged afterwards."""
    trace = []
    start = time.perf_counter()

    def keep(progress: Progress) -> None:
        if progress.stage != "tv":
            trace.append((time.perf_counter() - start, progress.estimate))

    solve(callback=keep)
    return trace[:: -math.ceil(len(trace) / POINTS)][::-1]


@torch.no_grad()
def motion_art(scan: Scan, truth: Motion, names: list[str] | None, out: Path) -> None:
    """The levels differ, so all are judged by the paper's objective on one binning, over the noise's."""
    still = truth.with_coefficients(0 * truth.coefficients)
    levels = (32, 16, 8, 4)
    solvers = {
        "classical (dyntomo)": partial(methods.dyntomo, scan, still, iterations=8),
        "Gauss-Newton": partial(methods.joint, scan, still, binning=levels, iterations=1),
    }
    for name, descent in GRADIENT_SCHEMES.items():
        solvers[name] = partial(methods.joint, scan, still, binning=levels, iterations=1, descent=descent)
    judge = losses.MotionART(binned(scan, JUDGED_BINNING), still)
    floor = judge.measured.numel() * estimate_noise(scan.projections) ** 2 / JUDGED_BINNING / 2

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, 2)
    print("| Scheme | Objective | Nodal error | Time | Time to 1.2 px |\n|---|---|---|---|---|")
    for name in [name for name in solvers if not names or name in names]:
        rows = []
        for seconds, estimate in traced(solvers[name]):
            assert estimate.motion is not None
            image = regridded(estimate.image, estimate.grid, judge.scan.grid)
            value = float(judge(image, estimate.motion.coefficients).total) / floor
            rows.append((seconds, value, nodal_error(estimate.motion, truth)))
        times, values, errors = zip(*rows, strict=True)
        reached = next((f"{seconds:.0f} s" for seconds, _, error in rows if error <= 1.2), "never")
        print(
            f"| {name} | {values[-1]:.2f} | {errors[-1]:.2f} px | {times[-1]:.0f} s | {reached} |", flush=True
        )
        for panel, curve in zip(panels, (values, errors), strict=True):
            panel.loglog(times, curve, ".-", label=name, linewidth=1, markersize=3)
    panels[0].set(xlabel="seconds", ylabel="objective, over that of the noise")
    panels[1].set(xlabel="seconds", ylabel="nodal error, px")
    panels[1].legend(fontsize=8)
    figure.savefig(out, dpi=80)


def compare(label: str, solve: Callable[..., Result], truth: Path, same: tuple[str, ...]) -> None:
    """The gradient schemes take over the settings named in `same`, and so the classical loop's objective."""
    known = np.load(truth)
    settings = dict[str, object]()
    for name, descent in (("classical", None), *list(GRADIENT_SCHEMES.items())[:2]):
        start = time.perf_counter()
        result = solve(descent=descent, **settings)
        seconds = time.perf_counter() - start
        settings = {key: result.settings[key] for key in same}
        error = relative_error(result.frame(known["frame_times"]), known["frames"])
        value = result.history[-1]["objective"]
        print(f"{label}, {name}: error {error:.3f}, objective {value:.5g}, {seconds:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=("checker", "pinball", "elastic"), default=["checker"])
    parser.add_argument("--schemes", nargs="+", help="of the checker's, by the names in its table")
    parser.add_argument("--data", type=Path, help="holds the cases; only the checker can do without")
    parser.add_argument("--out", type=Path, default=Path("schemes.png"))
    flags = parser.parse_args()
    if flags.data is None and flags.parts != ["checker"]:
        parser.error("the pinball and elastic parts need --data")
    if "checker" in flags.parts:
        case = stored("checker_pulse", flags.data) if flags.data else simulated("checker_pulse", 0, False)
        motion_art(*case[:2], flags.schemes, flags.out)
    if "pinball" in flags.parts:
        solve = partial(methods.optical_flow, tomoflow.read(flags.data / "pinball_random.npz"))
        compare("pinball_random", solve, flags.data / "pinball_random.truth.npz", ("flow",))
    if "elastic" in flags.parts:
        scan = tomoflow.read(flags.data / "elastic_both.npz")
        template = flags.data / "elastic_template.npy"
        match = partial(methods.elastic, scan, np.load(template))
        compare("elastic_both", match, flags.data / "elastic_both.truth.npz", ("bending_weight",))


if __name__ == "__main__":
    main()
