"""Trains the unrolled network on random moving phantoms, and compares it with tuned TV on unseen ones.

Run it again after an interruption, and it resumes. Under torchrun, the processes share each batch.
"""

import argparse
import math
import sys
import time
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import default_collate

sys.path.insert(0, str(Path(__file__).parents[1]))

import tomoflow
from models.primal_dual import PrimalDual
from tomoflow import Geometry, Projector, methods, report
from tomoflow.phantoms import MovingPhantoms
from tomoflow.result import Progress, interim
from tomoflow.runtime import distributed
from tomoflow.solvers import Block, Descent

STRENGTHS = (0.5, 0.7, 0.85, 1.0, 1.4, 2.0)
TV_PASSES = 100


def psnr(images: Tensor, truths: Tensor) -> float:
    """The mean over a batch, for a range of 1."""
    return float(-10 * (images - truths).square().flatten(1).mean(1).log10().mean())


def phantoms(flags: argparse.Namespace, length: int, seed: int) -> MovingPhantoms:
    angles = torch.arange(flags.views) * math.pi / flags.views
    geometry = Geometry.parallel(angles, (flags.size, flags.size), flags.size)
    return MovingPhantoms(geometry, length, travel=0.15, noise=0.02, seed=seed)


def inputs(items: list[dict[str, Tensor]], flags: argparse.Namespace) -> tuple[Tensor, Tensor | None, Tensor]:
    batch = {name: values.to(flags.device) for name, values in default_collate(items).items()}
    return batch["projections"], None if flags.no_motion else batch["coefficients"], batch["image"]


def train(network: PrimalDual, flags: argparse.Namespace) -> None:
    data = phantoms(flags, flags.samples, seed=0)
    watched = phantoms(flags, 8, seed=1)
    item = cache(data.__getitem__)
    (projections, coefficients, truths) = inputs(list(watched), flags)
    scan = watched.scan(0)
    motion = watched.phantom(0).motion
    losses = []

    rank = distributed.rank()
    size = distributed.size()
    trained = DistributedDataParallel(network) if size > 1 else network

    def loss(indices: Tensor | None) -> Tensor:
        picked = range(len(data)) if indices is None else indices.tolist()
        p, c, truth = inputs([item(index) for index in picked[rank::size]], flags)
        # The logarithm is what PSNR averages, and keeps the gradient's size as the error falls.
        value = (trained(p, c) - truth).square().flatten(1).mean(1).log().sum() * size / len(picked)
        losses.append(distributed.reduced(value.detach()) / size)
        return value - value.detach() + losses[-1]  # The same number in every process.

    learned = [parameter for parameter in network.parameters() if parameter.requires_grad]
    descent = Descent(batch=flags.batch, steps=flags.steps)
    blocks = [Block(learned, 2e-3)]
    with (
        tomoflow.checkpointed(flags.out / "checkpoint.h5"),
        nullcontext() if rank else report.TensorBoard(flags.out, frames=truths[:1]) as log,
    ):
        for share in descent.minimise(loss, blocks, len(data)):
            if log is None or ((step := round(share * flags.steps)) % 100 and share < 1):
                continue
            with torch.no_grad():
                images = network(projections, coefficients)
            values = {"loss": float(torch.stack(losses).mean()), "psnr": psnr(images, truths)}
            losses.clear()
            log.step = step
            log(Progress("training", share, values, interim(scan, images[0].cpu(), motion)))
            print(f"step {step}: {values['psnr']:.2f} dB", flush=True)


def tuned_tv(tested: MovingPhantoms) -> str:
    """With the true motion, and the strength that is best on the tested phantoms themselves."""
    cases = [(tested.scan(index), tested.phantom(index).motion) for index in range(len(tested))]
    truths = torch.stack([item["image"] for item in tested])
    scores = {}
    for strength in STRENGTHS:
        images = [methods.tv(*case, strength=strength, iterations=TV_PASSES).image for case in cases]
        scores[strength] = psnr(torch.stack(images), truths)
        if scores[strength] < max(scores.values()):
            break
    best = max(scores, key=lambda strength: scores[strength])
    return (
        f"TV: {scores[best]:.2f} dB at strength {best}, of {[round(score, 2) for score in scores.values()]}"
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    defaults = {"size": 64, "views": 32, "samples": 1000, "batch": 2, "steps": 1000, "tests": 24}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    parser.add_argument("--no-motion", action="store_true", help="the same network, not told the motion")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("runs/primal_dual"), help="for the log and weights")
    flags = parser.parse_args(arguments)
    flags.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    tested = phantoms(flags, flags.tests, seed=2)
    start = time.perf_counter()
    network = PrimalDual(Projector(tested.geometry, None if flags.no_motion else tested.motion))
    network.projector.requires_grad_(False)
    with distributed.joined(flags.device) as flags.device:
        if flags.batch < distributed.size():
            parser.error(f"--batch must be at least the number of processes, {distributed.size()}")
        train(network.to(flags.device), flags)
        if distributed.rank():
            return
    print(f"trained in {time.perf_counter() - start:.0f} s on {torch.get_num_threads()} threads")
    torch.save(network.state_dict(), flags.out / "weights.pt")
    projections, coefficients, truths = inputs(list(tested), flags)
    with torch.no_grad():
        print(f"network: {psnr(network(projections, coefficients), truths):.2f} dB", flush=True)
    if not flags.no_motion:
        print(tuned_tv(tested))


if __name__ == "__main__":
    main()
