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
    """(field, ndim + 1, *nodes): displacements in voxels, and then a weight."""
    weights: Tensor
    """(view, field): how each view mixes the fields."""
    spacing: float
    """The distance between nodes, in voxels."""

    def of_views(self, views: Any) -> "Movement":
        return self._replace(weights=self.weights[views])


def backproject(projections: Tensor, geometry: Geometry, movement: Movement | None = None) -> Tensor:
    """The sum over views of the projections at each voxel's shadow on a flat detector.

    In a fan or cone each term is weighted by the square of the voxel's magnification.
    """
    parameters = [shadow_matrices(geometry)]
    spacing = 1.0
    if movement is not None:
        parameters += [movement.fields, movement.weights]
        spacing = movement.spacing
    kernel = Backproject(geometry.projection_shape, geometry.grid.shape, spacing)
    return run(kernel, projections, *(parameter.to(projections) for parameter in parameters))


def shadow_matrices(geometry: Geometry) -> Tensor:
    """The matrices (view, ndim, ndim + 1) that find each voxel's shadow on the detector.

    They take (*voxel index, 1) to (1, [row,] column) / magnification.
    """
    scale, shift = geometry.grid.to_index()
    # The components of x − origin along the beam and along the detector's steps.
    beam_and_steps = torch.cat([geometry.direction[:, None], geometry.steps], 1)
    frame = torch.linalg.inv(beam_and_steps.mT)
    origin = geometry.centre if geometry.beam == "parallel" else geometry.emitter
    matrices = torch.cat([frame / scale, -frame @ (origin + shift / scale)[..., None]], -1)
    depth = matrices[:, :1]
    if geometry.beam == "parallel":  # Every voxel has a magnification of 1.
        depth = pad(torch.ones_like(depth[..., :1]), (geometry.grid.ndim, 0))
    central_pixel = (torch.tensor(geometry.detector, dtype=torch.float64) - 1) / 2
    return torch.cat([depth, matrices[:, 1:] + central_pixel[:, None] * depth], 1)
