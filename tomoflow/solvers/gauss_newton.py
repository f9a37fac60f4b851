"""An inexact Gauss-Newton step, with a backtracking search."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from tomoflow.solvers.conjugate_gradients import conjugate_gradients

HALVINGS = 4
INNER_TOLERANCE = 0.03
# A model's derivatives may be smoother than its objective, whose ripples must not stop the descent.
RIPPLE = 0.002


class Quadratic(NamedTuple):
    """An objective, and its model about one point."""

    value: Callable[[Tensor], float]
    gradient: Tensor
    curvature: Callable[[Tensor], Tensor]
    precondition: Callable[[Tensor], Tensor]


def gauss_newton_step(model: Quadratic, x: Tensor, inner_iterations: int) -> Tensor:
    """The next point, or `x` itself if every step along the model's direction raises the objective."""
    ceiling = model.value(x) * (1 + RIPPLE)
    step = conjugate_gradients(
        model.curvature, -model.gradient, model.precondition, inner_iterations, INNER_TOLERANCE
    )
    for halving in range(HALVINGS + 1):
        trial = x + step / 2**halving
        if model.value(trial) <= ceiling:
            return trial
    return x
