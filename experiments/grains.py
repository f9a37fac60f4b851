"""A large pack of round grains that creeps, whose cone-beam views are computed exactly, grain by grain."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow import Geometry, Grid, Scan

RADII = (1.5, 5.5)  # In voxels.
FILLING = 0.12  # The share of the pack's volume that the grains take.
PACK_RADIUS = 0.42  # As shares of the grid's side.
PACK_HEIGHT = 0.7
WAVES = 4  # In each of the two fields.
REACH = math.ceil(RADII[1]) + 2  # Pixels or voxels from a grain's centre, beyond which it adds nothing.


@dataclass(frozen=True)
class Grains:
    """Lengths are in voxels. Grains add up where they overlap, and each moves as a whole."""

    centres: Tensor
    """(grain, 3), at the time 0.5."""
    radii: Tensor
    steady: Tensor
    """(grain, 3): the part of each one's way that grows evenly in time."""
    settling: Tensor
    """The part that dies away."""

    @classmethod
    def drawn(cls, size: int, deformation: float, seed: int = 0) -> "Grains":
        """In a grid of `size` voxels a side. No grain moves farther than `deformation` during the scan."""
        generator = torch.Generator().manual_seed(seed)
        low, high = RADII
        volume = math.pi * PACK_RADIUS**2 * PACK_HEIGHT * size**3
        mean_grain = math.pi / 3 * (high**4 - low**4) / (high - low)
        height, square, turn, share = torch.rand(4, round(FILLING * volume / mean_grain), generator=generator)
        distance = PACK_RADIUS * square.sqrt()
        angle = 2 * math.pi * turn
        places = torch.stack(
            [PACK_HEIGHT * (height - 0.5), distance * angle.sin(), distance * angle.cos()], 1
        )

        def field() -> Tensor:
            vectors, amplitudes = torch.randn(2, 3, WAVES, generator=generator)
            phases = 2 * math.pi * torch.rand(WAVES, generator=generator)
            return (3 * places @ vectors + phases).sin() @ amplitudes.T

        steady = field()
        settling = field() / 2
        scale = deformation / (steady + settling).norm(dim=1).max()
        return cls(size * places, low + (high - low) * share, scale * steady, scale * settling)

    def at(self, time: float) -> Tensor:
        """The centres."""
        settled = (math.exp(-1.5) - math.exp(-3 * time)) / (1 - math.exp(-3))
        return self.centres + (time - 0.5) * self.steady + settled * self.settling

    def scan(self, geometry: Geometry) -> Scan:
        """Along the ray through each pixel's centre. At the axis, a pixel must be about a voxel wide."""
        projections = torch.stack([self._view(geometry, view) for view in range(geometry.views)])
        return Scan(projections, geometry)

    def _view(self, geometry: Geometry, view: int) -> Tensor:
        source = geometry.emitter[view]
        steps = geometry.steps[view]
        rays = self.at(view / geometry.views) - source
        axes = torch.cat([(geometry.centre[view] - source)[None], steps])
        depth, *across = (rays @ torch.linalg.inv(axes)).unbind(1)
        middle = (torch.tensor(geometry.detector) - 1) / 2
        shadows = torch.stack(across, 1) / depth[:, None] + middle

        # A pixel's ray passes the grain's centre at the pixel's offset, less its part along the ray.
        pixels, (rows, columns) = _around(shadows.float(), geometry.detector)
        on_grain = (steps.norm(dim=1) * depth[:, None]).float()[..., None, None]
        obliquity = (torch.nn.functional.normalize(rays) @ steps.T * depth[:, None]).float()[..., None, None]
        squares = (on_grain[:, 0] * rows) ** 2 + (on_grain[:, 1] * columns) ** 2
        squares -= (obliquity[:, 0] * rows + obliquity[:, 1] * columns) ** 2
        chords = 2 * (self.radii[:, None, None] ** 2 - squares).clamp_(min=0).sqrt_()
        return _summed(chords, pixels, geometry.detector)

    def slice(self, grid: Grid, index: int) -> Tensor:
        """The true image's slice at the time 0.5, with edges that are one voxel wide."""
        heights = self.centres[:, 0] - float(grid.axes()[0][index])
        near = heights.abs() < REACH
        plane = grid.shape[1:]
        voxels, (y, x) = _around(self.centres[near, 1:] + (torch.tensor(plane) - 1) / 2, plane)
        distances = (heights[near, None, None] ** 2 + y**2 + x**2).sqrt()
        return _summed((self.radii[near, None, None] - distances + 0.5).clamp(0, 1), voxels, plane)


def _around(places: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """A square about each of the `places` (grain, 2): its flat indices, and its offsets along each axis."""
    indices = places.round()[..., None] + torch.arange(-REACH, REACH + 1)
    rows, columns = (indices[:, axis].clamp(0, shape[axis] - 1).long() for axis in range(2))
    offsets = indices - places[..., None]
    return rows[:, :, None] * shape[1] + columns[:, None], (offsets[:, 0, :, None], offsets[:, 1, None])


def _summed(values: Tensor, indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.zeros(math.prod(shape)).index_add_(0, indices.flatten(), values.flatten()).view(shape)
