"""The voxel-driven backprojection of analytic methods. Unlike an exact transpose, it leaves no moiré."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.backends.kernels import Backproject
from tomoflow.data.geometry import Geometry
from tomoflow.operators.autograd import run


class Movement(NamedTuple):
    """Where each view sees the voxels, and how much it counts there. See `Backproject`."""

    fields: Tensor
    weights: Tensor
    spacing: float

    def of_views(self, views: Any) -> "Movement":
        return self._replace(weights=self.weights[views])


def backproject(projections: Tensor, geometry: Geometry, movement: Movement | None = None) -> Tensor:
    """The sum over views of the projections at each voxel's shadow on a flat detector.

    In a fan or cone each term is weighted by the square of the voxel's magnification.
    """
    kernel = Backproject(
        geometry.projection_shape, geometry.grid.shape, movement.spacing if movement else 1.0
    )
    parameters = (shadow_matrices(geometry), *(movement[:2] if movement else ()))
    return run(kernel, projections, *(parameter.to(projections) for parameter in parameters))


def shadow_matrices(geometry: Geometry) -> Tensor:
    """(view, ndim, ndim + 1), taking (*voxel index, 1) to (1, [row,] column) / magnification."""
    scale, shift = geometry.grid.to_index()
    # The components of x − origin along the beam and along the detector's steps.
    frame = torch.linalg.inv(torch.cat([geometry.direction[:, None], geometry.steps], 1).mT)
    origin = geometry.centre if geometry.beam == "parallel" else geometry.emitter
    matrices = torch.cat([frame / scale, -frame @ (origin + shift / scale)[..., None]], -1)
    depth = matrices[:, :1]
    if geometry.beam == "parallel":
        depth = pad(torch.ones_like(depth[..., :1]), (geometry.grid.ndim, 0))
    middle = (torch.tensor(geometry.detector, dtype=torch.float64) - 1) / 2
    return torch.cat([depth, matrices[:, 1:] + middle[:, None] * depth], 1)
