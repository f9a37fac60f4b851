import math

import pytest
import torch

from tomoflow import Grid, losses
from tomoflow.losses.bending_matrix import Bending
from tomoflow.motion import bases

GRIDS = [Grid((9, 12), (0.5, 0.7)), Grid((5, 6, 7), (0.4, 0.5, 0.6))]
PREDICTED = torch.tensor([1.0, 2.0, 5.0]).double()
MEASURED = torch.tensor([1.5, 2.0, 2.0]).double()
TERMS = [losses.L1(), losses.L2(), losses.Huber(1), losses.Poisson(), losses.Poisson(100), losses.NCC()]


@pytest.mark.parametrize(
    ("term", "value"), [(losses.L1(), 3.5), (losses.L2(), 4.625), (losses.Huber(1), 2.625)]
)
def test_data_terms_have_their_textbook_values(term, value):
    assert term(PREDICTED, MEASURED) == pytest.approx(value)


@pytest.mark.parametrize("photons", [None, 50.0])
def test_poisson_is_the_likelihood_ratio(photons):
    counts = torch.tensor([3.0, 20, 7]).double()
    expected = torch.tensor([5.5, 18, 0.2]).double()
    best_log_likelihood = torch.distributions.Poisson(counts).log_prob(counts)
    log_likelihood = torch.distributions.Poisson(expected).log_prob(counts)
    log_ratio = best_log_likelihood - log_likelihood
    if photons is None:
        predicted = expected
        measured = counts
    else:
        predicted = (photons / expected).log()
        measured = (photons / counts).log()
    assert losses.Poisson(photons)(predicted, measured) == pytest.approx(float(log_ratio.sum()))


def test_poisson_pulls_an_empty_prediction_up_only_where_there_are_counts():
    predicted = torch.zeros(2, requires_grad=True)
    value = losses.Poisson()(predicted, torch.tensor([4.0, 0.0]))
    value.backward()
    assert value.isfinite()
    assert predicted.grad[0] < 0
    assert predicted.grad[1] == 0
    assert losses.Poisson()(torch.tensor([50.0]), torch.zeros(1)) == 50


def test_ncc_ignores_gain_and_offset():
    a, b = torch.randn(2, 50).double()
    correlation = float(torch.corrcoef(torch.stack([a, b]))[0, 1])
    assert losses.NCC()(3 * a + 7, b) == pytest.approx(1 - correlation)
    assert losses.NCC()(0 * a, b) == 1


@pytest.mark.parametrize("term", TERMS, ids=str)
def test_a_weight_of_zero_leaves_a_sample_out(term):
    predicted, measured = torch.rand(2, 9).double() + 0.5
    weights = (torch.arange(9) < 6).double()
    assert term(predicted, measured, weights) == pytest.approx(float(term(predicted[:6], measured[:6])))
    assert term(measured, measured) == pytest.approx(0, abs=1e-12)
    assert torch.autograd.gradcheck(term, (predicted.requires_grad_(), measured, weights))


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_priors_have_their_values_on_polynomials(grid):
    points = grid.points()
    u = torch.zeros_like(points)
    y, x = points[-2:]
    u[0] = 0.3 * x * y + 0.1 * x**2
    assert losses.bending(u + 0.2 * points, grid) == pytest.approx(2 * 0.3**2 + 0.2**2)
    assert losses.bending(torch.stack([u, u]), grid) == pytest.approx(2 * (2 * 0.3**2 + 0.2**2))

    turn = torch.zeros_like(points)
    turn[-2] = 0.1 * x
    turn[-1] = -0.1 * y
    assert losses.elasticity(turn + 3, grid) == pytest.approx(0, abs=1e-12)
    assert losses.elasticity(0.1 * points, grid, 0.25) == pytest.approx(0.01 * (grid.ndim + grid.ndim**2 / 2))

    mirror = torch.zeros_like(points)
    mirror[-1] = -1.5 * x
    assert losses.folding(0.3 * points, grid) == 0
    assert losses.folding(mirror, grid) == pytest.approx(0.7**2)


def test_temporal_measures_velocity_and_acceleration_at_uneven_times():
    times = torch.tensor([0, 0.1, 0.5, 0.6, 1]).double()
    assert losses.temporal(3 * times[:, None].expand(5, 4), times, order=1) == pytest.approx(9)
    assert losses.temporal(3 * times + 2 * times**2, times) == pytest.approx(16)
    with pytest.raises(ValueError, match="put time first"):
        losses.temporal(torch.zeros(4, 5), times)


def test_total_variation_is_the_height_times_the_length_of_an_edge_and_is_differentiable_when_flat():
    image = torch.zeros(6, 8)
    image[:, 3:] = 2
    value = losses.total_variation(image.requires_grad_(), Grid((6, 8)))
    value.backward()
    assert value == 12
    assert image.grad.isfinite().all()


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("basis", [bases.Mesh(3), bases.BSpline(4)], ids=str)
def test_the_bending_matrix_is_that_of_the_prior(grid, basis):
    matrix = Bending(basis, grid)
    c = torch.randn(2, *basis.shape(grid)).double()
    assert math.isclose(matrix.energy(c), (c * matrix(c)).sum(), rel_tol=1e-10)
