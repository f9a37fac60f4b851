"""The axis as the one unknown of a fit."""

import torch

from tests.support import angles
from tomoflow import Geometry, Scan
from tomoflow.methods.motion_art.axis_model import axis_model

GEOMETRY = Geometry.parallel(angles(60), (40, 40), 48)


def test_the_axis_is_fitted_along_the_right_rays_of_a_few_views():
    scan = Scan(torch.zeros(GEOMETRY.projection_shape), GEOMETRY)
    model = axis_model(scan)
    views = torch.tensor([3, 20, 41])
    offset = torch.ones(1, 1).double()
    subset = model[views]
    all_matrices = model.deformation(model.laws, offset).matrices
    subset_matrices = subset.deformation(subset.laws, offset).matrices
    assert torch.equal(subset_matrices, all_matrices[views])
