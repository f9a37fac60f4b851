"""The projector computes the line integrals that the conventions say."""

import math

import pytest
import torch

from tests.support import FAN, GEOMETRIES, angles, blob, random_motion
from tomoflow import Geometry, Motion, Projector, Warp
from tomoflow.data.grid import centred
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws


def gaussian_integrals(origin, direction, centre, width):
    """The exact integrals of a Gaussian along the lines that leave `origin` in `direction`."""
    unit = torch.nn.functional.normalize(direction, dim=-1)
    offset = centre - origin
    distance = (offset - (offset * unit).sum(-1, keepdim=True) * unit).norm(dim=-1)
    return math.sqrt(2 * math.pi) * width * (-(distance**2) / (2 * width**2)).exp()


def gaussian_image(grid, centre, width):
    squared_distance = (grid.points().movedim(0, -1) - centre).square().sum(-1)
    return (-squared_distance / (2 * width**2)).exp()


@pytest.mark.parametrize("beam", ["parallel", "fan", "arc", "parallel3d", "cone"])
def test_a_gaussian_projects_to_its_exact_integrals(beam):
    theta = angles(12) + 0.05
    ndim = 3 if beam in ("parallel3d", "cone") else 2
    shape = (60, 70, 64)[-ndim:]
    detector = (14, 41) if ndim == 3 else (41,)
    centre = torch.tensor([1.0, -3.0, 2.0])[-ndim:]
    settings = {"pixel_size": 1.2, "voxel_size": (0.45, 0.5, 0.55)[-ndim:], "detector_offset": 1.5}
    if beam.startswith("parallel"):
        geometry = Geometry.parallel(theta, shape, detector, **settings)
    elif beam == "cone":
        geometry = Geometry.cone(theta, shape, detector, **settings, **FAN)
    else:
        geometry = Geometry.fan(theta, shape, detector, arc=beam == "arc", **settings, **FAN)

    cos = theta.cos()
    sin = theta.sin()
    zero = 0 * theta
    # The rays are built in 3D, with the axes (view, row, column, coordinate).
    outward = torch.stack([zero, cos, sin], -1)[:, None, None]
    across = torch.stack([zero, -sin, cos], -1)[:, None, None]
    upward = torch.tensor([1.0, 0, 0])
    rows = 14 if ndim == 3 else 1
    u = centred(41, 1.2)[:, None] + 1.5
    v = centred(rows, 1.2)[:, None, None] * upward
    if beam.startswith("parallel"):
        origin = u * across + v
        direction = outward
    elif beam == "arc":
        origin = 60 * outward
        direction = (u / 90).sin() * across - (u / 90).cos() * outward
    else:
        origin = 60 * outward
        direction = u * across + v - 90 * outward
    expected = gaussian_integrals(origin[..., -ndim:], direction[..., -ndim:], centre, 3.0)
    found = Projector(geometry)(gaussian_image(geometry.grid, centre, 3.0))
    assert relative_error(found, expected.reshape(found.shape)) < 3e-3


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 15, 16, 17, 31, 32, 33])
def test_a_point_projects_where_the_formula_says_at_every_size(size, backend):
    theta = torch.tensor([0, 0.5, 1, 1.5]) * math.pi
    geometry = Geometry.parallel(theta, (size, size + 1), 2 * size + 3)
    image = torch.zeros(size, size + 1)
    image[-1, 0] = 1
    y = (size - 1) / 2
    x = -size / 2
    found = Projector(geometry)(image)
    assert found.sum(1).tolist() == pytest.approx([1] * 4, abs=1e-5)
    centroids = found.double() @ centred(2 * size + 3)
    assert centroids.tolist() == pytest.approx(x * theta.cos() - y * theta.sin(), abs=1e-4)


def test_one_voxel_on_one_pixel_gives_its_thickness(backend):
    geometry = Geometry.cone([0.0], (1, 1, 1), (1, 1), voxel_size=2.5, **FAN)
    motion = Motion(geometry.grid, bases.Dense(), laws.Linear())
    for A in (Projector(geometry), Projector(geometry, motion)):
        assert A(torch.ones(1, 1, 1)).item() == pytest.approx(2.5)


def test_the_central_plane_of_a_cone_is_the_fan():
    volume = torch.rand(5, 20, 20, dtype=torch.float64)
    cone = Projector(Geometry.cone(angles(9), (5, 20, 20), (7, 31), **FAN))(volume)
    fan = Projector(Geometry.fan(angles(9), (20, 20), 31, **FAN))(volume[2])
    assert relative_error(cone[:, 3], fan) < 1e-14


@pytest.mark.parametrize("conserve_mass", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    "basis", [bases.Rigid(), bases.Affine(), bases.Mesh(3), bases.BSpline(4), bases.Bernstein(4)], ids=repr
)
def test_projecting_through_a_motion_is_projecting_the_deformed_object(basis, ndim, conserve_mass):
    shape = (40, 64, 64)[-ndim:]
    detector = (44, 70) if ndim == 3 else (70,)
    geometry = Geometry.parallel(angles(3) + 0.3, shape, detector, voxel_size=0.5, pixel_size=0.5)
    grid = geometry.grid
    scale = 0.1 if isinstance(basis, bases.Global) else 1.0
    coefficients = scale * torch.randn(1, *basis.shape(grid))
    motion = Motion(grid, basis, laws.Linear(), coefficients, conserve_mass=conserve_mass)
    times = [1.0, 0.3, -0.8]
    found = Projector(geometry, motion, times)(blob(grid.points() / 12))
    for view, time in enumerate(times):
        u = motion.displacement(time)
        deformed = blob((grid.points() + u) / 12)
        if conserve_mass:
            deformed = deformed * Warp(grid).jacobian(u)
        assert relative_error(found[view], Projector(geometry[view])(deformed)[0]) < 0.015


@pytest.mark.parametrize("name", ["affine+mass", "bspline+mass"])
def test_every_view_holds_the_same_mass_when_it_is_conserved(name):
    geometry = Geometry.parallel(angles(20), (64, 64), 120)
    motion = random_motion(geometry.grid, name)
    image = blob(geometry.grid.points() / 28)
    if name.startswith("bspline"):
        motion.coefficients.data *= 2

    def largest_mass_error():
        masses = Projector(geometry, motion)(image).sum(1)
        return (masses / image.sum() - 1).abs().max()

    assert largest_mass_error() < 3e-3
    motion.conserve_mass = False
    assert largest_mass_error() > 0.015


def test_a_sample_that_leaves_its_grid_is_still_seen():
    geometry = Geometry.parallel([0.0], (16, 16), 16)
    motion = Motion(geometry.grid, bases.Mesh(2), laws.Linear())
    motion.coefficients.data[0, 0] = 20  # Along the beam.
    image = torch.rand(16, 16)
    assert relative_error(Projector(geometry, motion, [1.0])(image), image.sum(0)[None]) < 1e-6


def test_the_geometry_is_differentiable_in_its_own_terms():
    image = blob(GEOMETRIES["fan"].grid.points() / 15)

    def project(theta, source_distance, offset):
        settings = {"source_distance": source_distance, "detector_distance": 30, "detector_offset": offset}
        return Projector(Geometry.fan(theta, image.shape, 20, pixel_size=2.1, arc=True, **settings))(image)

    inputs = [
        torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in ([0.2, 1.1], 60.0, 0.3)
    ]
    assert torch.autograd.gradcheck(project, inputs, eps=1e-8)


def test_a_wrong_shape_is_named():
    A = Projector(GEOMETRIES["fan"])
    with pytest.raises(ValueError, match=r"image must have shape \(29, 34\).*\(34, 29\)"):
        A(torch.zeros(34, 29))
    with pytest.raises(ValueError, match=r"projections must have shape \(7, 37\)"):
        A.T(torch.zeros(37, 7))
    with pytest.raises(ValueError, match="the motion is 3D but the geometry is 2D"):
        Projector(A.geometry, random_motion(GEOMETRIES["cone"].grid, "rigid"))
