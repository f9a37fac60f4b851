import math

import pytest
import torch

from tests.support import angles, blob
from tomoflow import Geometry, Grid, Motion, Projector
from tomoflow.data.grid import centred
from tomoflow.losses.bending_matrix import Bending
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

GRID = Grid((9, 11), (2, 1))


def field(basis, coefficients, grid=GRID):
    """The displacement field that the coefficients stand for in this basis."""
    coefficients = torch.as_tensor(coefficients).double()
    return Motion(grid, basis, laws.Linear(), coefficients[None]).displacement(1)


@pytest.mark.parametrize("kind", [bases.Mesh, bases.BSpline, bases.Bernstein])
@pytest.mark.parametrize("nodes", [(2, 2), (3, 5), (4, 3, 6)])
def test_nodes_on_a_linear_field_reproduce_it_and_hold_it_beyond_the_extent(kind, nodes):
    grid = Grid((7, 9, 11)[-len(nodes) :], 1.5)
    axes = [centred(n, 8 / (n - 1)) for n in nodes]
    positions = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    found = field(kind(nodes, extent=8), 0.3 * positions + 1, grid)
    assert torch.allclose(found, 0.3 * grid.points().clamp(-4, 4) + 1)


@pytest.mark.parametrize(
    ("kind", "weights"), [(bases.Mesh, [0, 1, 0]), (bases.BSpline, [1 / 6, 2 / 3, 1 / 6])]
)
def test_one_node_has_the_basis_own_shape(kind, weights):
    coefficients = torch.zeros(2, 1, 5)
    coefficients[1, 0, 2] = 1
    assert field(kind((1, 5), extent=8), coefficients)[1, 0, [3, 5, 7]].tolist() == pytest.approx(weights)


def test_bernstein_polynomials_reach_over_the_whole_extent():
    coefficients = torch.zeros(2, 1, 4)
    coefficients[0, 0, 1] = 1
    s = torch.linspace(0, 1, 11, dtype=torch.float64)
    assert torch.allclose(field(bases.Bernstein((1, 4), extent=10), coefficients)[0, 0], 3 * s * (1 - s) ** 2)


def test_dense_coefficients_are_the_displacement():
    coefficients = torch.randn(2, 9, 11, dtype=torch.float64)
    assert torch.allclose(field(bases.Dense(), coefficients), coefficients)


def test_a_positive_angle_turns_y_towards_x():
    y, x = GRID.points()
    moved = GRID.points() + field(bases.Rigid(), [1, 2, math.pi / 2])
    assert torch.allclose(moved, torch.stack([1 - x, 2 + y]), atol=1e-6)


def test_a_rotation_vector_gives_a_rotation_about_itself():
    coefficients = torch.tensor([0, 0, 0, 0.5, -1.0, 0.8], dtype=torch.float64)
    rotation = bases.Rigid().matrix(coefficients)[:, :3] + torch.eye(3)
    assert torch.allclose(rotation @ rotation.T, torch.eye(3).double())
    assert torch.allclose(rotation @ coefficients[3:], coefficients[3:])
    assert rotation.trace() == pytest.approx(1 + 2 * coefficients.norm().cos().item())


def test_affine_coefficients_are_the_gradient_and_the_translation():
    y, x = GRID.points()
    assert torch.allclose(field(bases.Affine(), [[1, 2, 3], [0, -1, 4]]), torch.stack([y + 2 * x + 3, 4 - x]))


def test_laws_weight_their_fields_and_times_lead_as_a_batch():
    motion = Motion(GRID, bases.Mesh(3), laws.Functions(lambda t: t, lambda t: t**2))
    assert motion.coefficients.shape == (2, 2, 3, 3)
    motion.coefficients.data[0] = 1
    motion.coefficients.data[1] = 10
    assert motion.displacement([0.5, 2])[:, 0, 4, 4].tolist() == pytest.approx([3, 42])


def test_bad_motions_are_named():
    with pytest.raises(TypeError, match=r"expected a Law such as laws\.Linear\(\)"):
        Motion(GRID, bases.Rigid(), laws.Linear)
    with pytest.raises(ValueError, match="nodes has 3 entries for 2 axes"):
        Motion(GRID, bases.Mesh((2, 2, 2)), laws.Linear())
    with pytest.raises(ValueError, match=r"needs coefficients of shape \(1, 3\)"):
        Motion(GRID, bases.Rigid(), laws.Linear(), torch.zeros(3))


@pytest.mark.parametrize("kind", [bases.Mesh, bases.BSpline, bases.Bernstein])
def test_uneven_nodes_hold_affine_fields_and_drive_the_projector(kind):
    geometry = Geometry.parallel(angles(5), (30, 34), 40)
    grid = geometry.grid
    basis = kind([[-15, -9, -6, 2, 18], 4])
    coefficients = torch.tensor([[[0.1, 0.05, 1], [-0.1, 0, 0]]]).double()
    affine = Motion(grid, bases.Affine(), laws.Linear(), coefficients)
    motion = Motion(grid, basis, laws.Linear(), basis.fitted(affine.displacement([1]), grid, grid))
    assert (motion.displacement(1) - affine.displacement(1)).abs().max() < 1e-9
    motion.coefficients.data += 0.5 * torch.randn(motion.coefficients.shape)
    dense = Motion(grid, bases.Dense(), laws.Linear(), motion.displacement([1]))
    image = blob(grid.points() / 18)
    assert relative_error(Projector(geometry, motion)(image), Projector(geometry, dense)(image)) < 3e-3


def test_bending_energy_is_the_mean_squared_second_derivative():
    grid = Grid((40, 60))
    basis = bases.Bernstein(3)
    y, x = grid.points()
    coefficients = basis.fitted(torch.stack([x * x / 2 + 3 * y, x * y]), grid, grid)
    assert float((coefficients * Bending(basis, grid)(coefficients)).sum()) == pytest.approx(1 + 2)
