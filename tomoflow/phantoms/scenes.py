"""Separate bodies on paths of their own, which no smooth deformation describes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan, view_times
from tomoflow.operators import Projector
from tomoflow.phantoms.shapes import Shape, ball
from tomoflow.phantoms.simulation import averaged, measured
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

# Lengths below are in pixels of the paper's images, which have this size.
PAPER_SIZE = 42
PUSHES = 29  # Of each stone.


@dataclass(frozen=True)
class Body:
    """A shape that travels along a path.

    Args:
        shape: A function of points (component, ...) from −1 to 1. It is 1 inside the body, and 0 outside.
        size: The length that the shape spans, or one for each axis.
        value: Its attenuation.
        path: Gives the place of its centre at a time.
    """

    shape: Shape
    size: float | Sequence[float]
    value: float
    path: Callable[[float], Array]

    def render(self, grid: Grid, time: float) -> Tensor:
        """The shape at the voxels of `grid`, where the body is at `time`."""
        centre = checks.as_precise(self.path(time), "a body's path")
        offsets = grid.points().movedim(0, -1) - centre
        return self.shape((2 * offsets / torch.tensor(self.size)).movedim(-1, 0).float())


@dataclass(frozen=True)
class Scene:
    """Bodies that each follow their own path.

    Args:
        bodies: Each covers those before it.
        fineness: Frames and scans are made so many times as finely as asked, and then averaged.
    """

    bodies: Sequence[Body]
    fineness: int = 4

    def frames(self, grid: Grid, times: Array) -> Tensor:
        """The true sequence (time, *shape), on `grid` at each of `times`."""
        fine = grid.binned(1 / self.fineness)
        times = checks.as_list(times, "times").tolist()
        return torch.stack([averaged(self._render(fine, time), grid.ndim, self.fineness) for time in times])

    def scan(
        self, geometry: Geometry, times: Array | None = None, *, noise: float = 0.0, seed: int = 0
    ) -> Scan:
        """The scene's projections.

        Args:
            geometry: Where the rays run.
            times: (view,). By default, view / views.
            noise: The standard deviation of Gaussian noise, over the largest projection.
            seed: Of the noise.
        """
        fine = geometry.binned(1 / self.fineness)
        times = view_times(times, geometry.views)
        projections = torch.empty(fine.projection_shape)
        for time in times.unique():
            views = times == time
            projections[views] = Projector(fine[views])(self._render(fine.grid, float(time)))
        clean = averaged(projections, len(fine.detector), self.fineness)
        return measured(clean, geometry, times, noise, seed)

    def _render(self, grid: Grid, time: float) -> Tensor:
        image = torch.zeros(grid.shape)
        for body in self.bodies:
            image = image.lerp(torch.tensor(float(body.value)), body.render(grid, time))
        return image


def pinball(size: int = 42, steps: int = 30, *, ndim: int = 2) -> Scene:
    """A ball that crosses a still ellipse, after Burger et al. (2017).

    Args:
        size: The width of the image, in pixels.
        steps: The ball travels from time 0 to `steps` − 1.
        ndim: 2 for a slice, and 3 for a volume.
    """
    unit = size / PAPER_SIZE
    centred = (0.0,) * (ndim - 1)  # Along all axes but x.
    table_size = (17.5 * unit,) * (ndim - 1) + (38 * unit,)
    table = Body(ball, table_size, 0.2, lambda _: (*centred, 0))

    def path(time: float) -> tuple[float, ...]:
        progress = time / (steps - 1)
        return (*centred, 24 * unit * (progress - 0.5))

    return Scene([table, Body(ball, 7.5 * unit, 1.0, path)])


def stones(size: int = 42, steps: int = 30, *, seed: int = 0) -> Scene:
    """Three square stones that start side by side and are pushed apart by hand, after Burger et al. (2017).

    Args:
        size: The width of the image, in pixels.
        steps: The stones travel unevenly from time 0 to `steps` − 1, and equally far for any number.
        seed: Of their paths.
    """
    unit = size / PAPER_SIZE
    generator = torch.Generator().manual_seed(seed)
    heading = 2 * math.pi * float(torch.rand((), generator=generator))

    def stone(angle: float) -> Body:
        outward = torch.tensor([math.sin(angle), math.cos(angle)])
        start = 5 * outward[None]
        moves = (outward + 0.5 * torch.randn(PUSHES, 2, generator=generator)) * 9 / PUSHES
        places = unit * torch.cat([start, moves]).cumsum(0)
        rotation = torch.stack([outward, torch.tensor([outward[1], -outward[0]])])

        def square(points: Tensor) -> Tensor:
            return (torch.tensordot(rotation, points, 1).abs() < 1).all(0).float()

        def path(time: float) -> Tensor:
            progress = min(max(time / (steps - 1), 0), 1)
            return places[round(progress * PUSHES)]

        return Body(square, 5.5 * unit, 1.0, path)

    return Scene([stone(heading + 2 * math.pi * index / 3) for index in range(3)])


SCENES: dict[str, Callable[[int, int], Scene]] = {"pinball": pinball, "stones": stones}
