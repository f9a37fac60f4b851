"""The mismatch between each frame of a sequence and the frame before it, carried along by a flow.

Frames are (step, *shape). A flow is (step − 1, component, *shape): how far the material moves from
each frame to the next, in the grid's unit of length.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.operators.differences import CentralDifferences
from tomoflow.operators.warp import Warp


@dataclass(frozen=True)
class Advection:
    """The change that a flow v brings to given images u: ∇u · v, or with `continuity` ∇ · (u v)."""

    differences: CentralDifferences
    images: Tensor
    gradient: Tensor
    continuity: bool

    @classmethod
    def of(cls, images: Tensor, grid: Grid, continuity: bool) -> "Advection":
        differences = CentralDifferences(grid)
        return cls(differences, images, differences(images), continuity)

    def __call__(self, flow: Tensor) -> Tensor:
        if self.continuity:
            return -self.differences.T(self.images[:, None] * flow)
        return (self.gradient * flow).sum(1)

    def T(self, change: Tensor) -> Tensor:
        if self.continuity:
            return -self.images[:, None] * self.differences(change)
        return self.gradient * change[:, None]

    def sizes(self) -> Tensor:
        """For each entry of a flow, about the sum of its absolute coefficients."""
        if self.continuity:
            return self.images[:, None].abs() / min(self.differences.grid.voxel_size) + self.gradient.abs()
        return self.gradient.abs()


class Linearised:
    """u[i + 1] − u[i] + ∇u[i] · v[i], which holds for steps below a voxel. It is linear in the frames."""

    def __init__(self, grid: Grid, flow: Tensor, continuity: bool) -> None:
        self.grid = grid
        self.flow = flow
        self.continuity = continuity

    def __call__(self, frames: Tensor) -> Tensor:
        return frames.diff(dim=0) + self.by_flow(frames)(self.flow)

    def T(self, mismatch: Tensor) -> Tensor:
        differences = CentralDifferences(self.grid)
        if self.continuity:
            carried = -(self.flow * differences(mismatch)).sum(1)
        else:
            carried = differences.T(self.flow * mismatch[:, None])
        return _summed_per_frame(carried - mismatch, mismatch)

    def by_flow(self, frames: Tensor) -> Advection:
        """The derivative by the flow."""
        return Advection.of(frames[:-1], self.grid, self.continuity)

    def size(self) -> float:
        """A bound on the sum of the absolute coefficients in any row or column."""
        speeds = self.flow.abs().transpose(0, 1).flatten(1).amax(1).tolist()
        return 2 + sum(speed / size for speed, size in zip(speeds, self.grid.voxel_size, strict=True))


class Warped:
    """u[i + 1](x + v[i] / 2) − u[i](x − v[i] / 2), for steps of any size. It is linear in the frames.

    The frames meet half way, so that interpolation blurs both alike. Beyond the grid they are held
    constant, which lets material flow in.
    """

    def __init__(self, grid: Grid, flow: Tensor, continuity: bool) -> None:
        self.grid = grid
        self.continuity = continuity
        warp = Warp(grid, conserve_mass=continuity)
        self.earlier = warp.bind(flow / -2, held=True)
        self.later = warp.bind(flow / 2, held=True)

    def __call__(self, frames: Tensor) -> Tensor:
        return self.later(frames[1:]) - self.earlier(frames[:-1])

    def T(self, mismatch: Tensor) -> Tensor:
        return _summed_per_frame(self.earlier.T(mismatch).neg_(), self.later.T(mismatch))

    def by_flow(self, frames: Tensor) -> Advection:
        """The smooth derivative by the flow."""
        halfway = (self.later(frames[1:]) + self.earlier(frames[:-1])) / 2
        return Advection.of(halfway, self.grid, self.continuity)

    def size(self) -> float:
        """About the sum of the absolute coefficients in a row or column."""
        return 2.0


Transport = Linearised | Warped


def _summed_per_frame(of_earlier: Tensor, of_later: Tensor) -> Tensor:
    """The sum, for each frame, of its parts in the step after it and in the step before it."""
    frames = torch.cat([of_earlier, torch.zeros_like(of_earlier[:1])])
    frames[1:] += of_later
    return frames
