"""Compares elastic matching with FBP and MLEM from 20 views over 90°, and logs to TensorBoard."""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import tomoflow
from tomoflow import Geometry, Grid, Motion, Scan, methods, phantoms
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

BASES = {"bernstein": bases.Bernstein(5), "mesh": bases.Mesh(8), "bspline": bases.BSpline(8)}
CASES = ("rotation", "shrinkage", "both", "local")
STAGES = {f"sequence{stage}": stage / 2 for stage in (1, 3)}  # With 'local' between them.
NOISE = 0.4


def field(name: str, grid: Grid) -> Tensor:
    z, y, x = points = grid.points().float()
    if name == "local" or name in STAGES:
        bump = torch.exp(-((z / 20) ** 2 + ((y + 6) / 12) ** 2 + ((x - 4) / 12) ** 2))
        return STAGES.get(name, 1) * bump * torch.tensor([0, 3, -3]).view(3, 1, 1, 1)
    angle = math.radians(15) * (name != "shrinkage")
    stretch = 1 if name == "rotation" else 1.2
    y, x = stretch * (y * math.cos(angle) - x * math.sin(angle)), y * math.sin(angle) + x * math.cos(angle)
    return torch.stack([z, y, x]) - points


def cases(name: str, folder: Path | None) -> Iterator[tuple[str, Scan, Tensor, Tensor]]:
    """Without noise and with it: the scan, the template and the truth."""
    if folder and name in CASES:
        template = torch.tensor(np.load(folder / "cases/elastic_template.npy"))
        truth = torch.tensor(np.load(folder / f"cases/elastic_{name}.truth.npz")["frames"][0])
        for label in (name, f"{name}_noisy"):
            yield label, tomoflow.read(folder / f"cases/elastic_{label}.npz"), template, truth
        return
    geometry = Geometry.parallel(torch.linspace(0, math.pi / 2, 20), (64, 64, 64), (64, 64))
    motion = Motion(geometry.grid, bases.Dense(), laws.Linear(), field(name, geometry.grid)[None])
    phantom = phantoms.Phantom(phantoms.shepp_logan, 60, motion)
    template, truth = (phantom.frame(geometry.grid, moment) for moment in (0, 1))
    for label, noise in ((name, 0), (f"{name}_noisy", NOISE)):
        yield label, phantom.scan(geometry, torch.ones(20), noise=noise), template, truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*CASES, *STAGES], default=[*CASES, *STAGES])
    parser.add_argument("--bases", nargs="+", choices=BASES, default=list(BASES))
    parser.add_argument("--data", type=Path, help="holds cases/; without it they are simulated")
    parser.add_argument("--logdir", type=Path, default=Path("runs/elastic"))
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", "the views cover")
    with SummaryWriter(flags.logdir) as log:
        for name in flags.cases:
            for label, scan, template, truth in cases(name, flags.data):
                images = {"fbp": methods.fbp(scan).image, "mlem": methods.mlem(scan).image}
                longest = 0.0
                for kind in flags.bases:
                    start = time.perf_counter()
                    images[kind] = methods.elastic(
                        scan, template, Motion(scan.grid, BASES[kind], laws.Linear())
                    ).frame(1)
                    longest = max(longest, time.perf_counter() - start)
                summary = ", ".join(
                    f"{kind} {relative_error(image, truth):.3f}" for kind, image in images.items()
                )
                print(f"{label}: {summary}; up to {longest:.0f} s", flush=True)
                log.add_text(label, summary)
                row = torch.cat([image[32] for image in (template, truth, *images.values())], 1)
                log.add_image(
                    f"{label}/template, truth, {', '.join(images)}", (2 * row).clamp(0, 1), dataformats="HW"
                )


if __name__ == "__main__":
    main()
