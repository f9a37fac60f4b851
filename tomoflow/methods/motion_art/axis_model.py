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
    """The axis alone as an unknown, starting where the projections' centres of mass put it."""
    patterns, size = axis_patterns(scan.geometry), max(scan.grid.extent)

    def deformation(laws: Tensor, coefficients: Tensor, views: Tensor) -> Matrices:
        return Matrices(bases.Rigid().matrix(((laws @ coefficients)[:, None] @ patterns[views])[:, 0]))

    def motion(coefficients: Tensor) -> Motion:
        """To be shown: views that share a time share their mean."""
        steps = Steps(scan.times)
        means = normalize(steps(scan.times), 1, 0).T @ (coefficients[0] @ patterns)
        return Motion(scan.grid, bases.Rigid(), steps, means)

    levers = torch.tensor([1.0, size / 2], dtype=torch.float64)[: patterns.shape[1]]
    start = torch.zeros_like(levers)[None]
    start[0, 0] = split_orbit(centres_of_mass(scan), scan.geometry)[0]
    return Model(
        torch.ones(len(patterns), 1, dtype=torch.float64),
        deformation,
        motion,
        start,
        Smoothness(levers, size / levers),
    )
