"""Times a training step through the moving projector, beside plain torch, and takes their memory."""

import argparse
import math
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomoflow import Geometry, Motion, Projector, backends
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

from footprint import in_new_process, peak, reset_peak

SIZE = 256
VIEWS = 180
BATCH = 4
Project = Callable[[Tensor, Tensor], Tensor]


def by_grid_sample(A: Projector) -> Project:
    """As one would write it without kernels: the displacement along every ray, and then the image."""
    assert A.motion is not None
    motion = A.motion
    angles = A.geometry.angles.float()[:, None, None]
    along = A.geometry.grid.axes()[0].float()
    across = A.geometry.grid.axes()[1].float()[:, None]
    x = along * angles.sin() + across * angles.cos()
    y = along * angles.cos() - across * angles.sin()
    points = torch.stack([x, y], -1).flatten(0, 1) / (SIZE / 2)
    amplitudes = A.times.float().repeat_interleave(SIZE)

    def project(images: Tensor, coefficients: Tensor) -> Tensor:
        where = points.expand(len(images), -1, -1, -1)
        field = motion.displacement(1, coefficients=coefficients)
        u = grid_sample(field.flip(1), where, padding_mode="border", align_corners=False).movedim(1, -1)
        moved = where + u * (amplitudes[:, None, None] / (SIZE / 2))
        return grid_sample(images[:, None], moved, align_corners=False).sum(-1).view(-1, VIEWS, SIZE)

    return project


def measure(path: str, repeats: int) -> str:
    torch.manual_seed(0)
    geometry = Geometry.parallel(torch.arange(VIEWS) * math.pi / VIEWS, (SIZE, SIZE), SIZE)
    A = Projector(geometry, Motion(geometry.grid, bases.BSpline(6), laws.Linear()))
    coefficients = (3 * torch.randn(BATCH, 1, 2, 6, 6)).requires_grad_()
    images = (
        (-geometry.grid.points().square().sum(0) / 3000).exp().float().repeat(BATCH, 1, 1).requires_grad_()
    )
    Projector(geometry[:1], A.motion)(images, coefficients).sum().backward()  # Loads the code.
    reset_peak()
    before = peak()
    seconds = []
    project = by_grid_sample(A) if path == "grid_sample" else A
    with backends.use("reference" if path == "reference" else backends.available()[0]):
        for _ in range(repeats):
            start = time.perf_counter()
            (projections := project(images, coefficients)).square().sum().backward()
            seconds.append(time.perf_counter() - start)
    extra = peak() - before
    difference = relative_error(projections, A(images, coefficients))
    return f"{statistics.median(seconds):.2f} s, {extra / 1e6:.0f} MB, differs by {difference:.0e}"


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    for path, repeats in (("native", 7), ("grid_sample", 3), ("reference", 1)):
        print(f"{path}: {in_new_process(measure, path, repeats)}", flush=True)
