import torch

from tomoflow import Grid
from tomoflow.losses.variation import DualVariation
from tomoflow.operators.differences import Differences
from tomoflow.solvers.conjugate_gradients import conjugate_gradients, dot
from tomoflow.solvers.gauss_newton import Quadratic, gauss_newton_step
from tomoflow.solvers.primal_dual import primal_dual


def test_conjugate_gradients_end_in_as_many_steps_as_unknowns():
    root = torch.randn(6, 6).double()
    target = torch.randn(6).double()
    matrix = root @ root.T + torch.eye(6)
    found = conjugate_gradients(matrix.matmul, target, lambda r: r / matrix.diagonal(), 6, 0)
    assert torch.allclose(matrix @ found, target)


def test_a_gauss_newton_step_backtracks_and_never_climbs():
    x = torch.tensor([1.0, -2.0])

    def model(curvature):
        """A model of |x|² / 2, whose true curvature is 1: with less, the step overshoots."""
        return Quadratic(
            value=lambda point: dot(point, point) / 2,
            gradient=x,
            curvature=lambda step: curvature * step,
            precondition=torch.clone,
        )

    assert gauss_newton_step(model(0.25), x, 5).tolist() == [-1, 2]
    assert gauss_newton_step(model(1e-3), x, 5) is x


def test_total_variation_shrinks_a_step_by_the_exact_amount():
    noisy = torch.tensor([[0.0] * 4 + [1.0] * 4], dtype=torch.float64)
    dual = torch.zeros_like(noisy)

    def data(x):
        """Updates the dual variable of the least-squares term, and returns its change."""
        change = (x - noisy - dual) / 2
        dual.add_(change)
        return change

    prior = DualVariation(Differences(Grid((1, 8))), weight=0.4, step=0.25, like=noisy)
    iterates = primal_dual(torch.zeros_like(noisy), lambda x, gradient: x - 0.45 * gradient, [data], [prior])
    found = [next(iterates) for _ in range(500)][-1]
    assert torch.allclose(found, 0.1 + 0.8 * noisy)
