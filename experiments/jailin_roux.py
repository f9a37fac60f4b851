"""Reruns the two cases of Jailin and Roux (2018) with `joint` and `dyntomo`, and logs them to TensorBoard."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import tomoflow
from tomoflow import Motion, Scan, methods, report
from tomoflow.metrics import nodal_error, relative_error
from tomoflow.phantoms.cases import CASES


def simulated(name: str, seed: int, shuffle: bool) -> tuple[Scan, Motion, Tensor]:
    phantom, geometry = CASES[name](512, 300)
    assert phantom.motion is not None
    if shuffle:  # The last law's nodal displacements are random in the paper, so any order is as fair.
        drift = phantom.motion.coefficients.data[-1].view(-1)
        drift.copy_(drift[torch.randperm(len(drift), generator=torch.Generator().manual_seed(seed))])
    return phantom.scan(geometry, noise=0.01, seed=seed), phantom.motion, phantom.frame(geometry.grid)


def stored(name: str, folder: Path) -> tuple[Scan, Motion, Tensor]:
    motion = CASES[name](512, 300)[0].motion
    truth = np.load(folder / f"{name}.truth.npz")
    assert motion is not None
    modes, frame = (torch.from_numpy(values).float() for values in (truth["modes"], truth["frames"][0]))
    return tomoflow.read(folder / f"{name}.npz"), motion.with_coefficients(modes), frame


def run(method: str, scan: Scan, truth: Motion, frame: Tensor, logdir: Path) -> str:
    with report.TensorBoard(logdir, frames=frame[None], motion=truth, every=10) as log:
        start = time.perf_counter()
        result = getattr(methods, method)(scan, truth.with_coefficients(0 * truth.coefficients), callback=log)
        seconds = time.perf_counter() - start
        log.finish(result)
    errors = nodal_error(result.motion, truth), relative_error(result.frame(0), frame)
    return f"nodal error {errors[0]:.2f} px, error at t = 0 {errors[1]:.3f}, {seconds:.0f} s"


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
                summary = run(method, *case, flags.logdir / f"{name}-{seed}-{method}")
                print(f"{name}, seed {seed}, {method}: {summary}", flush=True)


if __name__ == "__main__":
    main()
