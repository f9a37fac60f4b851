"""The rotation axis as the one unknown of a fit."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import axis_patterns, centres_of_mass, split_orbit
from tomoflow.losses.model import Model
from tomoflow.losses.smoothness import Smoothness
from tomoflow.motion import Motion, bases
from tomoflow.motion.deformation import Matrices
from tomoflow.motion.laws import Steps


def axis_model(scan: Scan) -> Model:
    """The axis alone as an unknown, starting where the projections' centres of mass put it.

    It has one law, constant in time. Its parameters are the offset and, with enough detector rows, the tilt.
    """
    patterns = axis_patterns(scan.geometry)
    parameters = patterns.shape[1]

    def deformation(laws: Tensor, coefficients: Tensor, views: Tensor) -> Matrices:
        per_view = (laws @ coefficients)[:, None] @ patterns[views]
        return Matrices(bases.Rigid().matrix(per_view[:, 0]))

    def motion(coefficients: Tensor) -> Motion:
        """The motion for display only: views that share a time get their mean."""
        steps = Steps(scan.times)
        averaging = normalize(steps(scan.times), p=1, dim=0).T
        return Motion(scan.grid, bases.Rigid(), steps, averaging @ (coefficients[0] @ patterns))

    # How far a unit of each parameter moves the sample: an offset by itself, a tilt by half the size.
    size = max(scan.grid.extent)
    levers = torch.tensor([1.0, size / 2], dtype=torch.float64)[:parameters]
    offset, _ = split_orbit(centres_of_mass(scan), scan.geometry)
    start = torch.zeros_like(levers)[None]
    start[0, 0] = offset
    constant_law = torch.ones(len(patterns), 1, dtype=torch.float64)
    return Model(constant_law, deformation, motion, start, Smoothness(levers, size / levers))
