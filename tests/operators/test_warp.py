import pytest
import torch

from tests.support import blob
from tomoflow import Grid, Motion, Warp
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

GRIDS = [Grid((48, 56), (0.5, 0.45)), Grid((32, 36, 40), (0.75, 0.7, 0.6))]


def smooth_field(grid, size=1.0):
    nodes = [4] * grid.ndim
    coefficients = size * torch.randn(1, grid.ndim, *nodes, dtype=torch.float64)
    return Motion(grid, bases.BSpline(4), laws.Linear(), coefficients).displacement(1).detach()


@pytest.mark.parametrize(("interpolation", "tolerance"), [("linear", 0.05), ("cubic", 0.006)])
@pytest.mark.parametrize("grid", GRIDS, ids=["2d", "3d"])
def test_the_warp_pulls_back(grid, interpolation, tolerance):
    u = smooth_field(grid)
    found = Warp(grid, interpolation=interpolation)(blob(grid.points() / 11), u)
    assert relative_error(found, blob((grid.points() + u) / 11)) < tolerance


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_whole_shift_is_exact_and_brings_in_zeros(interpolation):
    image = torch.rand(5, 6)
    u = torch.tensor([0.0, 4.0])[:, None, None].expand(2, 5, 6)
    found = Warp(Grid((5, 6), 2), interpolation=interpolation)(image, u)
    assert torch.equal(found, torch.nn.functional.pad(image[:, 2:], (0, 2)))


@pytest.mark.parametrize("grid", GRIDS, ids=["2d", "3d"])
def test_mass_is_conserved_on_request(grid):
    image = blob(grid.points() / 9)
    u = 0.1 * grid.points() + smooth_field(grid, 0.5)
    conserved = Warp(grid, interpolation="cubic", conserve_mass=True)(image, u)
    assert conserved.sum() / image.sum() == pytest.approx(1, abs=0.01)
    assert Warp(grid)(image, u).sum() / image.sum() < 0.9


@pytest.mark.parametrize("grid", GRIDS, ids=["2d", "3d"])
def test_composition_does_what_two_warps_do(grid):
    W = Warp(grid, interpolation="cubic")
    image = blob(grid.points() / 11)
    first = smooth_field(grid, 1.5)
    second = smooth_field(grid, 1.5)
    twice = W(W(image, first), second)
    assert relative_error(W(image, W.compose(first, second)), twice) < 0.01
    assert relative_error(W(image, W.compose(second, first)), twice) > 0.04


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("grid", GRIDS, ids=["2d", "3d"])
def test_the_inverse_undoes_a_displacement(grid, unit):
    u = unit * smooth_field(grid, 1.5).float()
    W = Warp(Grid(grid.shape, [unit * size for size in grid.voxel_size]))
    assert W.compose(u, W.inverse(u)).abs().max() < 1e-3 * unit


def test_the_inverse_handles_a_stretch_that_defeats_the_plain_iteration():
    grid = GRIDS[0]
    assert relative_error(Warp(grid).inverse(1.5 * grid.points()), -0.6 * grid.points()) < 1e-4


def test_the_inverse_is_differentiable():
    grid = Grid((6, 7))
    u = smooth_field(grid, 0.3).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: Warp(grid).inverse(u, tolerance=1e-13), u, fast_mode=True)


def test_a_fold_is_reported():
    grid = GRIDS[0]
    with pytest.warns(UserWarning, match="folds"):
        Warp(grid).inverse(4 * torch.sin(grid.points()))


def test_images_and_displacements_broadcast():
    W = Warp(Grid((5, 6)))
    images = torch.rand(3, 1, 5, 6)
    fields = torch.randn(4, 2, 5, 6)
    assert torch.equal(W(images, fields)[2, 1], W(images[2, 0], fields[1]))
    with pytest.raises(ValueError, match="do not broadcast"):
        W(images[:, 0], fields)
