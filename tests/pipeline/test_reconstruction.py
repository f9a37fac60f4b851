"""`reconstruct` with no hints."""

import subprocess
import sys

import pytest
import torch

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Motion, Scan, methods
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import Phantom, shepp_drift, shepp_logan

FAN = {"source_distance": 90, "detector_distance": 45, "pixel_size": 1.5}


def lopsided(points):
    """The Shepp-Logan head, moved off the axis."""
    return shepp_logan(points + torch.tensor([0.1, 0.25])[:, None, None])


def test_a_still_sample_is_left_still():
    geometry = Geometry.parallel(angles(60, 180), (64, 64), 80)
    scan = Phantom(shepp_logan, 56).scan(geometry, noise=0.01)
    result = tomoflow.reconstruct(scan)
    assert result.method == "tv"
    assert result.motion is None
    assert result.converged
    assert result.settings["flags"] == "--method tv --axis-column 39.50"
    truth = Phantom(shepp_logan, 56).frame(geometry.grid)
    plain = methods.tv(scan, iterations=result.settings["iterations"])
    assert relative_error(result.image, truth) < relative_error(plain.image, truth)
    assert 0 < result.diagnostics["uncertainty"] < 1.5  # What half a turn could hide.
    with pytest.raises(ValueError, match="has no uncertainty"):
        methods.tv(scan, iterations=1).uncertainty(0.5)


@pytest.mark.parametrize(
    ("build", "degrees", "settings"), [(Geometry.parallel, 180, {}), (Geometry.fan, 360, FAN)]
)
@pytest.mark.slow
def test_a_misplaced_axis_is_found(build, degrees, settings):
    nominal = build(angles(80, degrees), (64, 64), 80, **settings)
    shifted = build(
        angles(80, degrees), (64, 64), 80, detector_offset=3.3 * nominal.pixel_size[0], **settings
    )
    phantom = Phantom(lopsided, 48)
    scan = Scan(phantom.scan(shifted, noise=0.01).projections, nominal)
    result = tomoflow.reconstruct(scan)
    assert result.diagnostics["axis_column"] == pytest.approx(39.5 - 3.3, abs=0.2)
    told = tomoflow.reconstruct(scan, method="tv", axis_column=39.5 - 3.3)
    assert told.diagnostics["axis_column"] == pytest.approx(39.5 - 3.3, abs=0.01)
    assert result.diagnostics.get("motion_rms", 0) < 0.25
    is_fan = bool(settings)
    if is_fan and result.motion is not None:
        pytest.xfail("a fan's offset detector is modelled as an offset axis, which leaves a false motion")
    assert result.method == "tv"
    assert relative_error(result.image, told.image) < 0.1


@pytest.mark.slow
def test_a_deformation_is_found():
    phantom, geometry = shepp_drift(96, 80)
    scan = phantom.scan(geometry, noise=0.01)
    result = tomoflow.reconstruct(scan)
    truth = phantom.frame(geometry.grid, 0.5)
    assert result.method == "joint"
    assert relative_error(result.frame(0.5), truth) < 0.22


@pytest.mark.slow
def test_jitter_is_found():
    geometry = Geometry.parallel(angles(60), (48, 48), 64)
    motion = Motion(geometry.grid, bases.Rigid(), laws.Steps(torch.arange(60) / 60))
    motion.coefficients.data[:, :2].normal_()
    phantom = Phantom(shepp_logan, 40, motion)
    result = tomoflow.reconstruct(phantom.scan(geometry, noise=0.01))
    assert result.diagnostics["jitter"] == pytest.approx(1, rel=0.25)
    assert result.diagnostics.get("motion_rms", 0) < 0.1
    assert result.relative_residual < 0.05


@pytest.mark.parametrize("sense", [1, -1])
def test_the_wrong_sense_of_rotation_is_reported(sense):
    true = Geometry.fan(angles(60), (64, 64), 80, **FAN)
    assumed = Geometry.fan(sense * angles(60), (64, 64), 80, **FAN)
    projections = Phantom(lopsided, 48).scan(true, noise=0.01).projections
    result = tomoflow.reconstruct(Scan(projections, assumed), method="fbp")
    assert any("opposite sense" in note for note in result.notes) == (sense == -1)


@pytest.mark.slow
def test_the_tooth_has_its_axis_where_it_is_known_to_be(data):
    result = tomoflow.reconstruct(tomoflow.read(data / "real/tooth.h5"), method="fbp")
    assert result.diagnostics["axis_column"] == pytest.approx(295.5, abs=0.5)


def test_importing_the_package_does_not_load_torch():
    subprocess.run(
        [sys.executable, "-c", "import sys, tomoflow; assert 'torch' not in sys.modules"], check=True
    )
