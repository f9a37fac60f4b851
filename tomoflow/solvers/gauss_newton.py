"""An inexact Gauss-Newton step, with a backtracking search."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from tomoflow.solvers.conjugate_gradients import conjugate_gradients

MAX_HALVINGS = 4  # Of a step that raises the objective.
INNER_TOLERANCE = 0.03  # Of the conjugate gradients that find the step.
# The fraction by which a step may raise the objective. A model's derivatives may be smoother than its
# objective, whose ripples must not stop the descent.
ALLOWED_RISE = 0.002


class Quadratic(NamedTuple):
    """An objective, and its quadratic model about one point."""

    value: Callable[[Tensor], float]
    """Evaluates the objective itself, at any point."""
    gradient: Tensor
    curvature: Callable[[Tensor], Tensor]
    """Multiplies a step by the model's Hessian."""
    precondition: Callable[[Tensor], Tensor]
    """Applies an approximate inverse of that Hessian."""


def gauss_newton_step(model: Quadratic, x: Tensor, inner_iterations: int) -> Tensor:
    """Steps from `x` towards the model's minimum, and halves the step while it raises the objective.

    Returns the new point, or the very same tensor `x` if no step is accepted.
    """
    highest_accepted = model.value(x) * (1 + ALLOWED_RISE)
    step = conjugate_gradients(
        model.curvature, -model.gradient, model.precondition, inner_iterations, INNER_TOLERANCE
    )
    for halvings in range(MAX_HALVINGS + 1):
        trial = x + step / 2**halvings
        if model.value(trial) <= highest_accepted:
            return trial
    return x
