"""Reruns the two cases of Jailin and Roux (2018) with `joint` and `dyntomo`, and logs them to TensorBoard."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import tomoflow
from tomoflow import Motion, Scan, methods, report
from tomoflow.metrics import nodal_error, relative_error
from tomoflow.phantoms.cases import CASES

from timing import timed

SIZE = 512
VIEWS = 300
NOISE = 0.01


@dataclass(frozen=True)
class Case:
    """A scan, with its true motion and its true frame at t = 0."""

    scan: Scan
    motion: Motion
    frame: Tensor

    def zero_motion(self) -> Motion:
        """Returns the true basis and laws with zero coefficients, for a method to start from."""
        return self.motion.with_coefficients(0 * self.motion.coefficients)


def simulated(name: str, seed: int, shuffle: bool) -> Case:
    """Simulates the named case. `shuffle` permutes the last law's nodal displacements by the seed."""
    phantom, geometry = CASES[name](SIZE, VIEWS)
    assert phantom.motion is not None
    if shuffle:  # The last law's nodal displacements are random in the paper, so any order is as fair.
        drift = phantom.motion.coefficients.data[-1].view(-1)
        order = torch.randperm(len(drift), generator=torch.Generator().manual_seed(seed))
        drift.copy_(drift[order])
    scan = phantom.scan(geometry, noise=NOISE, seed=seed)
    return Case(scan, phantom.motion, phantom.frame(geometry.grid))


def stored(name: str, folder: Path) -> Case:
    """Reads the named case from NAME.npz and NAME.truth.npz."""
    phantom, _ = CASES[name](SIZE, VIEWS)
    assert phantom.motion is not None
    truth = np.load(folder / f"{name}.truth.npz")
    motion = phantom.motion.with_coefficients(torch.from_numpy(truth["modes"]).float())
    frame = torch.from_numpy(truth["frames"][0]).float()
    return Case(tomoflow.read(folder / f"{name}.npz"), motion, frame)


def run(method: str, case: Case, logdir: Path) -> str:
    """Runs and logs the named method, and returns a summary of its errors and its time."""
    with report.TensorBoard(logdir, frames=case.frame[None], motion=case.motion, every=10) as log:
        result, seconds = timed(getattr(methods, method), case.scan, case.zero_motion(), callback=log)
        log.finish(result)
    motion_error = nodal_error(result.motion, case.motion)
    frame_error = relative_error(result.frame(0), case.frame)
    return f"nodal error {motion_error:.2f} px, error at t = 0 {frame_error:.3f}, {seconds:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=("joint", "dyntomo"), default=["joint", "dyntomo"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="one draw of the noise for each")
    parser.add_argument("--shuffle", action="store_true", help="draw the drift anew for each seed too")
    parser.add_argument(
        "--data", type=Path, help="read NAME.npz and NAME.truth.npz here, instead of simulating"
    )
    parser.add_argument("--logdir", type=Path, default=Path("runs/jailin_roux"))
    flags = parser.parse_args()
    for name in flags.cases:
        for seed in flags.seeds:
            case = stored(name, flags.data) if flags.data else simulated(name, seed, flags.shuffle)
            for method in flags.methods:
                summary = run(method, case, flags.logdir / f"{name}-{seed}-{method}")
                print(f"{name}, seed {seed}, {method}: {summary}", flush=True)


if __name__ == "__main__":
    main()
