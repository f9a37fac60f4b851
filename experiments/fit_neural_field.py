"""Fits a neural image and a neural motion field to one scan: a file, or else a random moving phantom.

Run it again after an interruption, and it resumes. Under torchrun, the processes share the views.
"""

import argparse
import math
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

sys.path.insert(0, str(Path(__file__).parents[1]))

import tomoflow
from models.neural_field import NeuralScene
from tomoflow import Geometry, Result, Scan, losses, methods, report
from tomoflow.phantoms import MovingPhantoms
from tomoflow.result import Callback, Progress, interim
from tomoflow.runtime import distributed
from tomoflow.solvers import Block, Descent

FRAME_TIMES = (0.25, 0.5, 0.75)
COARSE_SHARE = 0.6  # Of the steps, over which the image gains its detail.


def fit(scan: Scan, peak: float, flags: argparse.Namespace, log: Callback) -> Result:
    scene = NeuralScene(scan, peak).to(flags.device)
    unit = peak * min(scan.grid.voxel_size)
    objective = losses.MotionART(
        scan, scene.motion, weights=unit**-2, image_weight=flags.variation / peak, priors={"folding": 1e6}
    )
    share = 0.0
    trained = DistributedDataParallel(scene) if distributed.size() > 1 else scene

    def loss(views: Tensor | None) -> Tensor:
        return objective(*trained(0.15 + share / COARSE_SHARE), views=views).total

    blocks = [
        Block(list(scene.image_field.parameters()), 1e-2),
        Block(list(scene.motion_field.parameters()), 1e-3),
    ]
    for share in Descent(batch=flags.batch, steps=flags.steps).minimise(loss, blocks, len(scan.times)):
        with torch.no_grad():
            image, coefficients = scene(0.15 + share / COARSE_SHARE)
            estimate = interim(scan, image, scene.motion.with_coefficients(coefficients))
            progress = Progress("neural field", share, objective(image, coefficients).numbers(), estimate)
        if log:
            log(progress)
    return replace(estimate, method="neural field", settings={"steps": flags.steps, "batch": flags.batch})


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path)
    for name, default in {"size": 64, "steps": 600, "batch": 40}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    parser.add_argument("--variation", type=float, default=2.0, help="the weight of the image's TV")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("runs/neural_field"), help="for the log and result")
    flags = parser.parse_args(arguments)
    flags.out.mkdir(parents=True, exist_ok=True)

    with distributed.joined(flags.device) as flags.device:
        run(flags)


def run(flags: argparse.Namespace) -> None:
    frames = None
    if flags.scan:
        scan = tomoflow.read(flags.scan, shared=True)
    else:
        angles = torch.arange(2 * flags.size) * math.pi / flags.size
        data = MovingPhantoms(Geometry.parallel(angles, (flags.size, flags.size), flags.size), 1, travel=0.15)
        scan = data.scan(0).shared()
        frames = torch.stack([data.phantom(0).frame(scan.grid, time) for time in FRAME_TIMES])
    scan = scan.to(flags.device)

    torch.manual_seed(0)
    peak = float(methods.sirt(scan, iterations=20).image.max())
    ignored = None if frames is None else methods.tv(scan)
    log = (
        None if distributed.rank() else report.TensorBoard(flags.out, frames=frames, frame_times=FRAME_TIMES)
    )
    with tomoflow.checkpointed(flags.out / "checkpoint.h5"), log or nullcontext():
        result = fit(scan, peak, flags, log).gathered()
        if log is None:
            return
        log.finish(result)
        result.save(flags.out / "result.h5")
    report.draw(result, flags.out / "result.png")
    print(f"the residual is {result.relative_residual:.2%} of the projections")
    if ignored is not None:
        errors = (log.errors(found)["frames"] for found in (result, ignored))
        print("error of the frames: {:.3f}, and {:.3f} by tv with the motion ignored".format(*errors))


if __name__ == "__main__":
    main()
