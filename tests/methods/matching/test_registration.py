from functools import cache

import pytest
import torch

import tomoflow
from tomoflow import Grid, Motion, report
from tomoflow.motion import bases, laws


def speckle(points):
    """A sum of waves, which can be read exactly at any point."""
    generator = torch.Generator().manual_seed(0)
    waves = 0.35 * torch.randn(30, len(points), generator=generator)
    phases = torch.rand(30, generator=generator)
    return torch.sin(points.movedim(0, -1) @ waves.T + 6.3 * phases).mean(-1)


@cache
def pair(shape=(60, 72)):
    """The fixed image, the moving image, and the true displacement between them."""
    points = Grid(shape).points().float()
    field = 2 * torch.sin(points.roll(1, 0) / 17 + 1) + 0.03 * points
    return speckle(points + field), speckle(points), field


def rms_error(result, field, rim=6):
    """The RMS error of the displacement, leaving out `rim` voxels at every edge."""
    interior = [slice(rim, -rim)] * len(field)
    difference = (result.displacement(1) - field)[..., *interior]
    return float(difference.square().sum(0).mean().sqrt())


@pytest.mark.parametrize(
    ("shape", "options", "tolerance"),
    [
        ((60, 72), {}, 0.02),
        ((60, 72), {"metric": "ssd"}, 0.02),
        ((60, 72), {"optimiser": "asgd", "iterations": 120}, 0.1),
        ((26, 28, 30), {}, 0.03),
    ],
)
def test_a_smooth_field_is_found(shape, options, tolerance):
    fixed, moving, field = pair(shape)
    result = tomoflow.register(fixed, moving, **options)
    assert rms_error(result, field) < tolerance
    assert result.diagnostics["ncc"] > 0.99


def test_ncc_ignores_gain_and_offset_in_any_unit():
    fixed, moving, field = pair()
    result = tomoflow.register(3e4 * fixed + 1e4, 1e-3 * moving, voxel_size=1e-6)
    assert rms_error(result, 1e-6 * field) < 0.02e-6
    before = float(torch.corrcoef(torch.stack([fixed, moving]).flatten(1))[0, 1])
    assert result.diagnostics["ncc_ratio"] == pytest.approx(1 / before, rel=0.005)


def test_a_mask_leaves_out_what_does_not_match():
    fixed, moving, field = pair()
    mask = torch.ones_like(fixed, dtype=torch.bool)
    mask[:, 45:] = False
    spoilt = fixed.where(mask, moving.roll(3, 0))
    found = tomoflow.register(spoilt, moving, mask=mask).displacement(1)
    assert (found - field)[:, 6:-6, 6:40].abs().max() < 0.15


@pytest.mark.parametrize("optimiser", ["gauss-newton", "asgd"])
def test_a_mask_may_be_fine_or_small(optimiser):
    fixed, moving, field = pair()
    small = torch.zeros_like(fixed, dtype=torch.bool)
    small[24:36, 30:42] = True
    for mask in (fixed > 0.05, small):
        result = tomoflow.register(fixed, moving, mask=mask, optimiser=optimiser, iterations=30)
        found = result.displacement(1)
        assert (found - field)[:, mask].norm(dim=0).median() < 0.4


def test_material_that_enters_does_not_drag_the_field():
    fixed, moving, field = pair()
    entered = fixed.clone()
    entered[-3:] = 1.5
    assert rms_error(tomoflow.register(entered, moving), field, rim=8) < 0.04


def test_a_registration_is_saved_and_drawn(tmp_path):
    fixed, moving, _ = pair()
    motion = Motion(Grid(fixed.shape), bases.Mesh([4, [-36, -5, 5, 36]]), laws.Linear())
    result = tomoflow.register(fixed.numpy(), moving.numpy(), motion, iterations=2)
    result.save(tmp_path / "match.h5")
    loaded = tomoflow.load(tmp_path / "match.h5")
    assert torch.equal(loaded.frame(1), result.frame(1))
    assert torch.equal(loaded.residual, fixed - result.frame(1))
    assert report.draw(loaded).axes[0].get_title() == "Fixed"
    assert not motion.coefficients.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"moving": torch.rand(5, 5)}, "images of one shape"),
        ({"fixed": torch.ones(60, 72)}, "fixed is 1 everywhere"),
        ({"mask": torch.zeros(60, 72)}, "mask is empty"),
        ({"mask": torch.ones(3)}, "mask must have shape"),
        ({"spacing": 0.5}, "two voxels or more"),
        ({"motion": Motion(Grid((60, 72)), bases.Rigid(), laws.Linear())}, "a motion with nodes"),
    ],
)
def test_bad_input_is_named(changes, message):
    fixed, moving, _ = pair()
    arguments = {"fixed": fixed, "moving": moving} | changes
    with pytest.raises(ValueError, match=message):
        tomoflow.register(**arguments)
