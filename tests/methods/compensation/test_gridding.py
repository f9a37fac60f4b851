"""FBP in Fourier space, against the truth and against the backprojector."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import max_pool2d

from tests.support import angles
from tomoflow import Geometry, Motion, Scan, methods
from tomoflow.methods.compensation.fbp import Plan
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.operators import gridding
from tomoflow.operators.filters import WINDOWS
from tomoflow.phantoms import Ellipsoids

HALF_TURN = angles(150, 180)

# Each is a geometry, and the length that the head spans.
SCENES = {
    "even": (Geometry.parallel(HALF_TURN, (96, 96), 96), 90),
    "odd": (Geometry.parallel(HALF_TURN, (97, 85), 101), 80),
    "offset axis": (Geometry.parallel(HALF_TURN, (96, 96), 110, detector_offset=5.3), 90),
    "offset detector": (Geometry.parallel(angles(300), (96, 96), 64, detector_offset=20), 90),
    "fine pixels": (Geometry.parallel(HALF_TURN, (96, 96), 240, pixel_size=0.4), 90),
    "coarse pixels": (Geometry.parallel(HALF_TURN, (96, 96), 48, pixel_size=2), 90),
    "oblong voxels": (Geometry.parallel(HALF_TURN, (96, 64), 96, voxel_size=(1, 1.5)), 90),
    "truncated": (Geometry.parallel(HALF_TURN, (64, 64), 92), 140),
    "small grid": (Geometry.parallel(HALF_TURN, (48, 48), 128), 120),
    "large grid": (Geometry.parallel(HALF_TURN, (160, 160), 80), 76),
    "micrometres": (Geometry.parallel(HALF_TURN, (96, 96), 96, pixel_size=1e-6, voxel_size=1e-6), 9e-5),
}


@pytest.fixture
def always(monkeypatch):
    """Grids at any size."""
    monkeypatch.setattr(gridding.Gridding, "is_faster", lambda *_, **__: True)


def both_ways(scan, motion=None, **settings):
    """The images by gridding and by the backprojector."""
    images = []
    for is_faster in (True, False):
        with pytest.MonkeyPatch.context() as patch, torch.no_grad():
            patch.setattr(gridding.Gridding, "is_faster", lambda *_, answer=is_faster, **__: answer)
            images.append(methods.fbp(scan, motion, **settings).image)
    return images


def far_from_edges(truth):
    def highest(image):
        return max_pool2d(image[None], kernel_size=7, stride=1, padding=3)[0]

    return highest(truth) + highest(-truth) < 1e-6


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("name", SCENES)
def test_gridding_is_as_near_the_truth_as_the_backprojector(name, noise):
    geometry, size = SCENES[name]
    head = Ellipsoids.head(size)
    truth = head.frame(geometry.grid)
    gridded, backprojected = both_ways(head.scan(geometry, noise=noise))
    flat = far_from_edges(truth) & (truth > 0.1)
    assert (gridded - truth).norm() < 1.02 * (backprojected - truth).norm()
    assert (gridded - truth)[flat].norm() < 1.05 * (backprojected - truth)[flat].norm()
    assert float(gridded.mean() / backprojected.mean()) == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize("window", WINDOWS)
def test_each_filter_acts_as_in_the_backprojector(window):
    geometry, size = SCENES["odd"]
    tolerance = 0.05 if window in ("ram-lak", "shepp-logan") else 0.026
    assert relative_error(*both_ways(Ellipsoids.head(size).scan(geometry), filter=window)) < tolerance


def test_an_affine_motion_is_removed_as_well():
    geometry = Geometry.parallel(angles(300), (96, 96), 120)
    coefficients = torch.tensor([[[0.05, 0.1, 3], [-0.04, -0.08, -2]]])
    motion = Motion(geometry.grid, bases.Affine(), laws.Linear(), coefficients)
    head = Ellipsoids.head(84)
    truth = head.frame(geometry.grid)
    gridded, backprojected = both_ways(head.scan(geometry, motion), motion)
    assert relative_error(gridded, truth) < 1.02 * relative_error(backprojected, truth)


def test_slices_read_their_rows_as_the_backprojector_does():
    """The rows are not on the slices, move along z, and end before the grid does."""
    geometry = Geometry.parallel(angles(60, 180), (13, 40, 40), (7, 44), pixel_size=(1.4, 1))
    motion = Motion(geometry.grid, bases.Shift(), laws.Linear(), torch.tensor([[1.7, 1, -1]]))
    gridded, backprojected = both_ways(Ellipsoids.head(34, 3).scan(geometry, motion), motion, filter="hann")
    assert not torch.equal(gridded, backprojected)
    assert relative_error(gridded, backprojected) < 0.02


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 9), (1, 2, 1)])
@pytest.mark.parametrize("columns", [1, 2, 7])
def test_any_size_works(shape, columns, always):
    geometry = Geometry.parallel(angles(20, 180), shape, columns)
    gridded, backprojected = both_ways(Scan(torch.ones(geometry.projection_shape), geometry), filter="hann")
    assert relative_error(gridded, backprojected) < 0.2


@pytest.mark.parametrize("with_gradient", [False, True])
def test_working_in_parts_changes_nothing(with_gradient, always, monkeypatch):
    geometry = Geometry.parallel(angles(30, 180), (3, 20, 23), (3, 25))
    scan = Scan(torch.rand(geometry.projection_shape, requires_grad=with_gradient), geometry)
    whole = methods.fbp(scan).image
    monkeypatch.setattr(gridding, "VALUES_AT_ONCE", 300)
    assert relative_error(methods.fbp(scan).image.detach(), whole.detach()) < 1e-6


def test_gridding_is_chosen_for_large_parallel_scans_with_level_rows():
    def is_chosen(geometry, motion=None):
        times = torch.arange(geometry.views).double() / geometry.views
        return Plan.of(geometry, times, motion, "hann", torch.zeros(())).gridding is not None

    def turning(angles_about_axes):
        coefficients = torch.tensor([[1, 2, 3, *angles_about_axes]])
        return Motion(volume.grid, bases.Rigid(), laws.Linear(), coefficients)

    volume = Geometry.parallel(angles(200), (8, 256, 256), (8, 256))
    assert is_chosen(volume)
    assert is_chosen(volume, turning([0.1, 0, 0]))
    assert not is_chosen(volume, turning([0, 0.01, 0]))
    plane = Geometry.parallel(angles(200), (256, 256), 256)
    assert is_chosen(plane)
    assert not is_chosen(plane, Motion(plane.grid, bases.BSpline(4), laws.Linear()))
    assert not is_chosen(volume[:4])
    assert not is_chosen(Geometry.parallel(angles(60), (32, 32), 32))
    assert not is_chosen(Geometry.fan(angles(200), (256, 256), 256, source_distance=600, detector_distance=0))


@pytest.mark.parametrize("shape", [(7, 8), (3, 7, 8)])
def test_gradients_by_the_projections_and_the_geometry_are_right(shape, always):
    # A spoke along an axis lies where the window ends, and there its second derivative jumps.
    geometry = Geometry.parallel(angles(8, 180) + 0.1, shape, 9)
    projections = torch.rand(geometry.projection_shape, dtype=torch.float64)

    def image(projections, centre, steps):
        return methods.fbp(Scan(projections, replace(geometry, centre=centre, steps=steps))).image

    inputs = [
        values.clone().requires_grad_() for values in (projections, geometry.centre + 0.37, geometry.steps)
    ]
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(image, inputs, fast_mode=True)
    with torch.no_grad():
        plain = image(*inputs)
    assert relative_error(image(*inputs).detach(), plain) < 1e-12


@pytest.mark.parametrize(
    ("shape", "coefficients"), [((7, 8), [0.3, 0.2, 0.1]), ((3, 7, 8), [0.3] * 4 + [0, 0])]
)
@pytest.mark.filterwarnings("ignore:.*(truncated|cover)")
def test_the_gradient_by_a_motion_is_right_even_for_a_tilt(shape, coefficients, always):
    geometry = Geometry.parallel(angles(9), shape, 9, detector_offset=0.2)
    if len(shape) == 3:
        geometry = geometry.raised(0.25)  # Off the kinks of the interpolation between rows.
    scan = Scan(torch.rand(geometry.projection_shape, dtype=torch.float64), geometry)
    motion = Motion(geometry.grid, bases.Rigid(), laws.Linear(), torch.tensor([coefficients]).double())
    assert torch.autograd.gradcheck(
        lambda _: methods.fbp(scan, motion).image, motion.coefficients, fast_mode=True
    )
