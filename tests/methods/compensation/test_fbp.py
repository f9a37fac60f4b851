import math
from dataclasses import replace

import pytest
import torch

from tests.support import angles, helix
from tomoflow import Geometry, Scan, methods
from tomoflow.metrics import relative_error
from tomoflow.operators.filters import WINDOWS
from tomoflow.phantoms import Phantom, ball, shepp_logan

FAN = {"source_distance": 200, "detector_distance": 100, "pixel_size": 1.5}


def cylinder(points):
    """A cylinder off the axis, so that a wrong weight or sense of rotation shows."""
    centre = torch.tensor([0.1, -0.15]).reshape(2, *[1] * len(points))
    return ball(points[-2:] - centre)


def unevenness(geometry, size=44):
    """The largest departure from 1 inside a cylinder, in its central slice."""
    image = methods.fbp(Phantom(cylinder, size).scan(geometry), filter="hann").image
    inside = cylinder(geometry.grid.points() / (size / 2)).bool()
    outside = 1 - inside.float().reshape(-1, 64, 64)
    # Widening the outside by 4 voxels leaves out the cylinder's blurred edge.
    interior = torch.nn.functional.max_pool2d(outside, kernel_size=9, stride=1, padding=4)[0] == 0
    central_slice = image[len(image) // 2] if image.ndim == 3 else image
    return (central_slice[interior] - 1).abs().max()


def geometry_of(beam, theta, columns=80, **settings):
    if beam == "parallel":
        return Geometry.parallel(theta, (64, 64), columns, **settings)
    if beam == "cone":
        return Geometry.cone(theta, (9, 64, 64), (5, columns), **FAN, **settings)
    return Geometry.fan(theta, (64, 64), columns, arc=beam == "arc", **FAN, **settings)


@pytest.mark.parametrize("beam", ["parallel", "fan", "arc", "cone"])
@pytest.mark.parametrize(
    ("degrees", "offset"), [(360, 0), (-360, 0), (205, 0), (-205, 0), (205, 6), (300, 0), (360, 30), (720, 0)]
)
def test_a_flat_cylinder_stays_flat(beam, degrees, offset):
    assert unevenness(geometry_of(beam, angles(180, degrees) + 1, detector_offset=offset)) < 0.02


def test_a_fan_of_200_degrees_and_a_parallel_half_turn_suffice():
    assert unevenness(geometry_of("fan", angles(200, 200), columns=64)) < 0.02
    assert unevenness(geometry_of("parallel", angles(90, 180), detector_offset=6)) < 0.02


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_weights_follow_the_real_angles_in_any_order(beam):
    def image(theta):
        return methods.fbp(Phantom(shepp_logan, 56).scan(geometry_of(beam, theta))).image

    even = angles(240)
    expected = image(even)
    assert relative_error(image(torch.cat([even, even[:1] + 2 * math.pi])), expected) < 1e-5
    assert relative_error(image(even[torch.randperm(240)]), expected) < 1e-5
    golden = torch.arange(240, dtype=torch.float64) * math.pi * (3 - 5**0.5)
    for theta in (golden, even + 0.01 * torch.randn(240), even + 0.4 * (2 * even).sin()):
        assert relative_error(image(theta), expected) < 0.05


def test_each_filter_keeps_the_scale_and_lets_less_noise_through():
    scan = Phantom(ball, 44).scan(geometry_of("parallel", angles(90, 180)), noise=0.02)
    centres = [methods.fbp(scan, filter=name).image[22:42, 22:42] for name in WINDOWS]
    assert [float(centre.mean()) for centre in centres] == pytest.approx([1] * 5, abs=0.01)
    noise = [centre.std() for centre in centres]
    assert noise == sorted(noise, reverse=True)


@pytest.mark.parametrize(
    ("views", "degrees", "message"), [(60, 60, "cover 60°"), (1, 0, "cover 0°"), (180, 180, "cover 180°")]
)
def test_too_little_coverage_is_finite_and_named(views, degrees, message):
    with pytest.warns(UserWarning, match=message):
        result = methods.fbp(Phantom(ball, 44).scan(geometry_of("fan", angles(views, degrees))))
    assert result.image.isfinite().all()
    assert message in result.notes[0]


def test_a_helix_is_named():
    with pytest.warns(UserWarning, match="one plane"):
        methods.fbp(Scan(torch.ones(40, 5, 9), helix(40, (6, 8, 8), (5, 9))))


def test_truncation_leaves_no_bright_rim():
    geometry = geometry_of("parallel", angles(120, 180), columns=40)
    image = methods.fbp(Phantom(ball, 60).scan(geometry)).image
    seen = image[geometry.grid.points().norm(dim=0) < 19.5]
    assert 0.75 < seen.min() < seen.max() < 1.05  # Without padding the rim exceeds 2.


@pytest.mark.parametrize("beam", ["parallel", "fan", "arc", "cone"])
def test_gradients_pass_through(beam):
    geometry = geometry_of(beam, angles(12) + 0.1, columns=48).binned(8)
    projections = torch.rand(geometry.projection_shape, dtype=torch.float64, requires_grad=True)
    centre = (geometry.centre + 0.37).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda p: methods.fbp(Scan(p, geometry)).image, projections, fast_mode=True
    )
    assert torch.autograd.gradcheck(
        lambda centre: methods.fbp(Scan(projections, replace(geometry, centre=centre))).image,
        centre,
        fast_mode=True,
    )
