from functools import cache

import pytest
import torch

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Motion, Scan, methods
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import Phantom, ball


def grains(points):
    """A cylinder of random grains, the same on every call."""
    waves = 9 * torch.randn(12, len(points), generator=torch.Generator().manual_seed(1))
    texture = torch.sin(points.movedim(0, -1) @ waves.T + torch.arange(12)).mean(-1)
    return (texture > -0.05) * ball(points[-2:])


@cache
def squeezed(rotations, law=lambda t: t):
    """A phantom of grains that is squeezed as `law` says over time, and its scan."""
    geometry = Geometry.fan(
        angles(72 * rotations, 360 * rotations), (48, 48), 56, source_distance=200, detector_distance=0
    )
    y, x = geometry.grid.points()
    field = torch.stack([0.12 * y + torch.tanh(y / 10), -0.05 * x]).float()
    motion = Motion(geometry.grid, bases.Dense(), laws.Functions(law), field[None])
    phantom = Phantom(grains, 40, motion)
    return phantom, phantom.scan(geometry, noise=0.005)


def gap_closed(result, phantom, scan, time):
    """0 if the error is that of ignoring the motion, and 1 if it is that of knowing the true motion."""
    truth = phantom.frame(scan.grid, time)
    ignored = relative_error(methods.sart(scan).frame(time), truth)
    known = relative_error(methods.sart(scan, phantom.motion).frame(time), truth)
    found = relative_error(result.frame(time), truth)
    return (ignored - found) / (ignored - known)


@pytest.mark.parametrize("options", [{}, {"reference_time": 0.1}, {"refine": True, "repeats": 0}], ids=str)
def test_one_rotation_is_corrected(options):
    phantom, scan = squeezed(1)
    result = methods.dvc_sart(scan, **options)
    time = options.get("reference_time", float(scan.times.mean()))
    assert not result.displacement(time).any()
    assert gap_closed(result, phantom, scan, time) > 0.85


@pytest.mark.slow
def test_chained_rotations_follow_a_load_that_is_not_steady():
    phantom, scan = squeezed(4, lambda t: 1.5 * t**2)
    result = methods.dvc_sart(scan, reference_time=0.7)
    assert result.displacement(0.7).abs().max() < 1e-5
    assert gap_closed(result, phantom, scan, 0.7) > 0.9


@pytest.mark.slow
def test_the_best_pair_of_rotations_is_the_one_before_the_sample_springs_back():
    phantom, scan = squeezed(4, lambda t: t * (t < 0.75))
    result = methods.dvc_sart(scan, chain=False)
    assert result.diagnostics["last_registered_time"] == pytest.approx(0.625, abs=0.01)
    assert result.diagnostics["ncc_ratio"] > 1.03
    assert len(result.scan.times) == 3 * 72
    assert gap_closed(result, phantom, result.scan, 0.375) > 0.9


def test_material_that_enters_the_field_of_view_is_kept(tmp_path):
    geometry = Geometry.parallel(angles(48), (16, 20, 20), (16, 22))
    tall = Geometry.parallel(angles(48), (24, 20, 20), (16, 22))
    phantom = Phantom(grains, 18, Motion(tall.grid, bases.Rigid(), laws.Linear(), [[3.0, 0, 0, 0, 0, 0]]), 2)
    result = methods.dvc_sart(Scan(phantom.scan(tall).projections, geometry), iterations=2)
    assert float(result.displacement(1)[0, :, 6:-6, 6:-6].mean()) == pytest.approx(1.5, rel=0.1)
    result.save(tmp_path / "result.h5")
    last_slice = tomoflow.load(tmp_path / "result.h5").frame(0.9)[-1]
    true_last_slice = phantom.frame(geometry.grid, 0.9)[-1]
    assert last_slice.mean() > 0.7 * true_last_slice.mean()


@pytest.mark.parametrize(
    ("views", "message"),
    [(slice(40), "covers 200°.*use joint"), (slice(None, None, 9), "steady rotation.*use joint")],
)
def test_a_scan_without_two_sub_acquisitions_points_to_joint(views, message):
    _, scan = squeezed(1)
    with pytest.raises(ValueError, match=message):
        methods.dvc_sart(scan[views])
