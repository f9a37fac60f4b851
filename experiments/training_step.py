"""Measures the time and memory of a training step through the moving projector, beside plain torch.

Each time and each ratio is a median, followed by the lowest and the highest value.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomoflow import Geometry, Motion, Projector, backends
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

from footprint import in_new_process, peak, reset_peak
from timing import median_and_range

SIZE = 256
VIEWS = 180
BATCH = 4
NODES = 6  # Of the B-spline, along each axis.
NODE_DEVIATION = 3  # The standard deviation of a node's displacement, in pixels.
BLOB_RADIUS_SQUARED = 3000  # In pixels². The image is a Gaussian, which falls to 1/e at this radius.
REPEATS = {"native": 7, "grid_sample": 3, "reference": 3}

# From images (batch, y, x) and the motion's coefficients to projections (batch, view, column).
Project = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Measurement:
    """What a training step takes with one implementation of the projector."""

    seconds: list[float]
    """The time of each repeat."""
    memory: int
    """The bytes at the peak, above what was held before."""
    difference: float
    """The relative difference of its projections from those of the native kernels."""

    def __str__(self) -> str:
        times = median_and_range(self.seconds, 2, " s")
        return f"{times}, {self.memory / 1e6:.0f} MB, differs by {self.difference:.0e}"


def by_grid_sample(projector: Projector) -> Project:
    """Returns the projector as one would write it without kernels.

    It samples the displacement along every ray, and then the image at the displaced points.
    """
    motion = projector.motion
    assert motion is not None
    geometry = projector.geometry
    half_side = SIZE / 2  # grid_sample's coordinates run from −1 to 1.
    angles = geometry.angles.float()[:, None, None]
    along = geometry.grid.axes()[0].float()
    across = geometry.grid.axes()[1].float()[:, None]
    x = along * angles.sin() + across * angles.cos()
    y = along * angles.cos() - across * angles.sin()
    points = torch.stack([x, y], -1).flatten(0, 1) / half_side  # (ray, sample, 2)
    ray_times = projector.times.float().repeat_interleave(SIZE)

    def project(images: Tensor, coefficients: Tensor) -> Tensor:
        batch_points = points.expand(len(images), -1, -1, -1)
        final_field = motion.displacement(1, coefficients=coefficients).flip(1)  # From (y, x) to (x, y).
        on_rays = grid_sample(final_field, batch_points, padding_mode="border", align_corners=False)
        # The law is linear, so a ray's displacement is its time times the final one.
        moved = batch_points + on_rays.movedim(1, -1) * (ray_times[:, None, None] / half_side)
        samples = grid_sample(images[:, None], moved, align_corners=False)
        return samples.sum(-1).view(-1, VIEWS, SIZE)

    return project


def measure(implementation: str, repeats: int) -> Measurement:
    """Measures a forward and a backward pass. `implementation` is a key of `REPEATS`."""
    torch.manual_seed(0)
    angles = torch.arange(VIEWS) * math.pi / VIEWS
    geometry = Geometry.parallel(angles, (SIZE, SIZE), SIZE)
    motion = Motion(geometry.grid, bases.BSpline(NODES), laws.Linear())
    projector = Projector(geometry, motion)
    coefficients = NODE_DEVIATION * torch.randn(BATCH, 1, 2, NODES, NODES)
    coefficients.requires_grad_()
    blob = torch.exp(-geometry.grid.points().square().sum(0) / BLOB_RADIUS_SQUARED)
    images = blob.float().repeat(BATCH, 1, 1).requires_grad_()

    # One view loads the code, which is not to be measured.
    Projector(geometry[:1], motion)(images, coefficients).sum().backward()
    reset_peak()
    before = peak()
    project = by_grid_sample(projector) if implementation == "grid_sample" else projector
    backend = "reference" if implementation == "reference" else backends.available()[0]
    seconds = []
    with backends.use(backend):
        for _ in range(repeats):
            start = time.perf_counter()
            projections = project(images, coefficients)
            projections.square().sum().backward()
            seconds.append(time.perf_counter() - start)
    memory = peak() - before
    return Measurement(seconds, memory, relative_error(projections, projector(images, coefficients)))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    seconds = {}
    for implementation, repeats in REPEATS.items():
        measurement = in_new_process(measure, implementation, repeats)
        seconds[implementation] = measurement.seconds
        print(f"{implementation}: {measurement}", flush=True)

    # Each ran in a process of its own, not in turns, so every repeat is compared with every native one.
    native = seconds.pop("native")
    for implementation, times in seconds.items():
        ratios = [theirs / ours for theirs, ours in product(times, native)]
        print(f"{implementation} over native: {median_and_range(ratios, 1, '×')}")


if __name__ == "__main__":
    main()
