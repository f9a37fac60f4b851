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

FRAME_TIMES = (0.25, 0.5, 0.75)  # At which a phantom's frames are compared with the truth.
INITIAL_DETAIL = 0.15
COARSE_SHARE = 0.6  # The share of the steps over which the image's detail grows by 1.
FOLDING_WEIGHT = 1e6
IMAGE_LEARNING_RATE = 1e-2
MOTION_LEARNING_RATE = 1e-3


def detail(share_done: float) -> float:
    """Returns the image's level of detail after a share of the steps."""
    return INITIAL_DETAIL + share_done / COARSE_SHARE


def fit(scan: Scan, peak: float, flags: argparse.Namespace, log: Callback) -> Result:
    """Fits a `NeuralScene` to the scan. `peak` is about the image's largest value."""
    scene = NeuralScene(scan, peak).to(flags.device)
    # The misfit is measured in line integrals through one voxel of the peak value.
    voxel_integral = peak * min(scan.grid.voxel_size)
    objective = losses.MotionART(
        scan,
        scene.motion,
        weights=voxel_integral**-2,
        image_weight=flags.variation / peak,
        priors={"folding": FOLDING_WEIGHT},
    )
    trained = DistributedDataParallel(scene) if distributed.size() > 1 else scene
    share_done = 0.0  # The loop below advances it, and `loss` reads it.

    def loss(views: Tensor | None) -> Tensor:
        image, coefficients = trained(detail(share_done))
        return objective(image, coefficients, views=views).total

    blocks = [
        Block(list(scene.image_field.parameters()), IMAGE_LEARNING_RATE),
        Block(list(scene.motion_field.parameters()), MOTION_LEARNING_RATE),
    ]
    descent = Descent(batch=flags.batch, steps=flags.steps)
    for share_done in descent.minimise(loss, blocks, len(scan.times)):
        with torch.no_grad():
            image, coefficients = scene(detail(share_done))
            estimate = interim(scan, image, scene.motion.with_coefficients(coefficients))
            terms = objective(image, coefficients).numbers()
        if log:
            log(Progress("neural field", share_done, terms, estimate))
    return replace(estimate, method="neural field", settings={"steps": flags.steps, "batch": flags.batch})


def simulated(size: int) -> tuple[Scan, Tensor]:
    """Returns a scan of a random moving phantom over one turn, and its true frames at `FRAME_TIMES`."""
    angles = torch.arange(2 * size) * math.pi / size
    phantoms = MovingPhantoms(Geometry.parallel(angles, (size, size), size), 1, travel=0.15)
    scan = phantoms.scan(0).shared()
    frames = torch.stack([phantoms.phantom(0).frame(scan.grid, time) for time in FRAME_TIMES])
    return scan, frames


def run(flags: argparse.Namespace) -> None:
    """Fits the scan. Only the first process logs, saves and prints."""
    if flags.scan:
        scan = tomoflow.read(flags.scan, shared=True)
        true_frames = None
    else:
        scan, true_frames = simulated(flags.size)
    scan = scan.to(flags.device)

    torch.manual_seed(0)
    peak = float(methods.sirt(scan, iterations=20).image.max())
    uncorrected = None if true_frames is None else methods.tv(scan)
    log = None
    if distributed.rank() == 0:
        log = report.TensorBoard(flags.out, frames=true_frames, frame_times=FRAME_TIMES)
    with tomoflow.checkpointed(flags.out / "checkpoint.h5"), log or nullcontext():
        result = fit(scan, peak, flags, log).gathered()
        if log is None:
            return
        log.finish(result)
        result.save(flags.out / "result.h5")
    report.draw(result, flags.out / "result.png")
    print(f"the residual is {result.relative_residual:.2%} of the projections")
    if uncorrected is not None:
        error = log.errors(result)["frames"]
        uncorrected_error = log.errors(uncorrected)["frames"]
        print(f"error of the frames: {error:.3f}, and {uncorrected_error:.3f} by tv with the motion ignored")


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

    with distributed.joined(flags.device) as device:
        flags.device = device  # This process's own.
        run(flags)


if __name__ == "__main__":
    main()
