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


@dataclass(frozen=True)
class Body:
    """A shape that spans `size` (a length, or one per axis), with its centre at `path(time)`."""

    shape: Shape
    size: float | Sequence[float]
    value: float
    path: Callable[[float], Array]

    def render(self, grid: Grid, time: float) -> Tensor:
        offsets = grid.points().movedim(0, -1) - checks.as_precise(self.path(time), "a body's path")
        return self.shape((2 * offsets / torch.tensor(self.size)).movedim(-1, 0).float())


@dataclass(frozen=True)
class Scene:
    """Bodies, of which each covers those before it. `fineness` is as in `Phantom`."""

    bodies: Sequence[Body]
    fineness: int = 4

    def frames(self, grid: Grid, times: Array) -> Tensor:
        """The true sequence, (time, *shape)."""
        fine, times = grid.binned(1 / self.fineness), checks.as_list(times, "times").tolist()
        return torch.stack([averaged(self._render(fine, time), grid.ndim, self.fineness) for time in times])

    def scan(
        self, geometry: Geometry, times: Array | None = None, *, noise: float = 0.0, seed: int = 0
    ) -> Scan:
        """Its projections, with Gaussian noise of `noise` times their largest value."""
        fine, times = geometry.binned(1 / self.fineness), view_times(times, geometry.views)
        projections = torch.empty(fine.projection_shape)
        for time in times.unique():
            projections[times == time] = Projector(fine[times == time])(self._render(fine.grid, float(time)))
        return measured(
            averaged(projections, len(fine.detector), self.fineness), geometry, times, noise, seed
        )

    def _render(self, grid: Grid, time: float) -> Tensor:
        image = torch.zeros(grid.shape)
        for body in self.bodies:
            image = image.lerp(torch.tensor(float(body.value)), body.render(grid, time))
        return image


def pinball(size: int = 42, steps: int = 30, *, ndim: int = 2) -> Scene:
    """A ball that crosses a still ellipse from time 0 to `steps` − 1, after Burger et al. (2017)."""
    unit, depth = size / 42, (0.0,) * (ndim - 1)
    table = Body(ball, (*[17.5 * unit] * (ndim - 1), 38 * unit), 0.2, lambda _: (*depth, 0))
    return Scene(
        [table, Body(ball, 7.5 * unit, 1.0, lambda t: (*depth, 24 * unit * (t / (steps - 1) - 0.5)))]
    )


def stones(size: int = 42, steps: int = 30, *, seed: int = 0) -> Scene:
    """Three square stones that start side by side and are pushed apart by hand, after Burger et al. (2017).

    They travel unevenly, and equally far in any number of `steps`.
    """
    unit, generator, pushes = size / 42, torch.Generator().manual_seed(seed), 29
    heading = 2 * math.pi * float(torch.rand((), generator=generator))

    def stone(angle: float) -> Body:
        outward = torch.tensor([math.sin(angle), math.cos(angle)])
        moves = (outward + 0.5 * torch.randn(pushes, 2, generator=generator)) * 9 / pushes
        places = unit * torch.cat([5 * outward[None], moves]).cumsum(0)
        turn = torch.stack([outward, torch.tensor([outward[1], -outward[0]])])
        return Body(
            lambda points: (torch.tensordot(turn, points, 1).abs() < 1).all(0).float(),
            5.5 * unit,
            1.0,
            lambda t: places[round(min(max(t / (steps - 1), 0), 1) * pushes)],
        )

    return Scene([stone(heading + 2 * math.pi * index / 3) for index in range(3)])


SCENES: dict[str, Callable[[int, int], Scene]] = {"pinball": pinball, "stones": stones}
