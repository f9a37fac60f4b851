import math

import pytest
import torch

from tests.support import angles
from tomoflow import Geometry, Motion, Result, Scan
from tomoflow.motion import bases, laws
from tomoflow.operators.strain import fold_notes


def moved(basis, coefficients, shape=(12, 14)):
    """A result with an empty image, whose motion grows linearly to these coefficients at time 1."""
    geometry = Geometry.parallel(angles(2), shape, (*shape[:-2], 4), voxel_size=0.3)
    motion = Motion(geometry.grid, basis, laws.Linear(), torch.tensor([coefficients]).double())
    scan = Scan(torch.zeros(geometry.projection_shape), geometry)
    return Result(scan=scan, image=torch.zeros(shape).double(), motion=motion, method="joint", converged=True)


def test_a_squeeze_to_four_fifths():
    result = moved(bases.Affine(), [[0.25, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]], (3, 4, 5))
    expected = torch.zeros(3, 3, 3, 4, 5).double()
    for kind, value in (("small", -0.2), ("green", (0.64 - 1) / 2)):
        expected[0, 0] = value
        torch.testing.assert_close(result.strain(1, kind), expected)
    assert result.volume_change([0, 1]).mean((1, 2, 3)).tolist() == pytest.approx([0, -0.2])


def test_a_turn_has_small_strain_but_no_green_strain():
    result = moved(bases.Rigid(), [0.1, 0, 0.5])
    assert result.strain(1).abs().max() < 1e-6
    assert float(result.strain(1, "small")[1, 1].mean()) == pytest.approx(math.cos(0.5) - 1)


def test_strain_since_another_time():
    result = moved(bases.Affine(), [[0.25, 0, 0], [0, 0, 0]])
    assert float(result.volume_change(1, since=0.4)[6, 7]) == pytest.approx(1.1 / 1.25 - 1, abs=1e-3)


def test_a_fold_is_reported_where_it_is():
    result = moved(bases.Mesh([1, 3]), [[[0, 0, 0]], [[0, 0, -3]]])
    with pytest.warns(UserWarning, match="folds in 50% of the grid"):
        strain = result.strain(1)
    assert strain[..., 7:].isnan().all()
    assert strain[..., :7].isfinite().all()
    assert "folds" in fold_notes(result.motion, torch.ones(1))[0]
    assert not fold_notes(result.motion, torch.tensor([0, 0.5]))
