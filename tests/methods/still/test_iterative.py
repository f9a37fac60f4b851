"""The methods that take the sample to be still, or its motion to be known."""

from functools import cache

import pytest
import torch

from tests.support import angles, helix, random_motion
from tomoflow import Geometry, Scan, methods
from tomoflow.metrics import relative_error
from tomoflow.phantoms import Phantom, ball, shepp_drift, shepp_logan

ITERATIVE = [methods.art, methods.sart, methods.sirt, methods.cgls, methods.mlem, methods.tv]


@cache
def disc(beam, unit):
    """A scan of a disc (a ball, in a cone beam) of attenuation 1, with all lengths multiplied by `unit`."""
    sizes = {"voxel_size": unit, "pixel_size": 0.8 * unit}
    if beam == "parallel":
        return Phantom(ball, 24 * unit).scan(Geometry.parallel(angles(48, 180), (32, 32), 44, **sizes))
    distances = {"source_distance": 150 * unit, "detector_distance": 20 * unit}
    return Phantom(ball, 16 * unit).scan(
        Geometry.cone(angles(32), (20, 20, 20), (28, 28), **sizes, **distances)
    )


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@pytest.mark.parametrize("method", [methods.fbp, *ITERATIVE])
def test_a_disc_of_attenuation_one_gives_one_in_any_unit(method, beam):
    images = [method(disc(beam, unit)).image for unit in (1, 1e-6, 1e4)]
    centre = disc(beam, 1).grid.points().norm(dim=0) < 5
    assert images[0][centre].mean() == pytest.approx(1, abs=0.02)
    assert max(relative_error(image, images[0]) for image in images[1:]) < 5e-3


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_known_motion_is_removed(method):
    phantom, geometry = shepp_drift(96, 90)
    scan = phantom.scan(geometry)
    truth = phantom.frame(geometry.grid)
    still_scan = Phantom(phantom.shape, phantom.size).scan(geometry)
    still = relative_error(method(still_scan).image, truth)
    assert relative_error(method(scan, motion=phantom.motion).image, truth) < 1.25 * still < 0.4
    assert relative_error(method(scan).image, truth) > 0.5


@pytest.mark.parametrize("method", ITERATIVE)
def test_free_vectors_with_a_motion_work(method):
    geometry = helix(40, (12, 20, 20), (20, 26))
    phantom = Phantom(ball, 9, random_motion(geometry.grid, "mesh"))
    result = method(phantom.scan(geometry), phantom.motion)
    assert relative_error(result.frame(0.5), phantom.frame(geometry.grid, 0.5)) < 0.25


@pytest.mark.parametrize("method", ITERATIVE)
def test_arguments_are_left_alone_and_the_history_is_kept(method):
    scan = disc("parallel", 1)
    reports = []
    motion = random_motion(scan.grid, "mesh")
    start = torch.full(scan.grid.shape, 0.5)
    before = [tensor.clone() for tensor in (scan.projections, motion.coefficients, start)]
    result = method(scan, motion, iterations=3, start=start, callback=reports.append)
    assert all(map(torch.equal, before, (scan.projections, motion.coefficients, start)))
    assert result.motion is not motion
    assert not result.image.requires_grad
    assert [report.values for report in reports] == result.history
    assert [report.fraction for report in reports] == pytest.approx([1 / 3, 2 / 3, 1])


@pytest.mark.parametrize("method", ITERATIVE)
def test_an_empty_scan_gives_an_empty_image(method):
    scan = disc("parallel", 1)
    assert not method(Scan(0 * scan.projections, scan.geometry), iterations=3).image.any()


def test_converged_means_that_the_residual_has_settled():
    scan = Phantom(ball, 24).scan(disc("parallel", 1).geometry, noise=0.02)
    assert not methods.sirt(scan, iterations=5).converged
    assert methods.sirt(scan, iterations=400).converged


def test_tv_beats_sart_on_noisy_data_whatever_the_intensity():
    phantom = Phantom(shepp_logan, 90)
    geometry = Geometry.parallel(angles(40, 180), (96, 96), 110)
    scan = phantom.scan(geometry, noise=0.02)
    truth = phantom.frame(geometry.grid)
    image = methods.tv(scan).image
    assert relative_error(image, truth) < 0.6 * relative_error(methods.sart(scan).image, truth)
    assert relative_error(methods.tv(Scan(1e4 * scan.projections, geometry)).image / 1e4, image) < 1e-4


def test_bad_settings_are_named():
    scan = disc("parallel", 1)
    with pytest.raises(ValueError, match="iterations must be at least 1"):
        methods.sirt(scan, iterations=0)
    with pytest.raises(ValueError, match="relaxation must lie between"):
        methods.sart(scan, relaxation=2)
    with pytest.raises(ValueError, match="start must have the grid's shape"):
        methods.cgls(scan, start=torch.zeros(3, 3))
    with pytest.raises(TypeError, match="motion must be a Motion"):
        methods.tv(scan, 30)
