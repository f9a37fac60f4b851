"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product of two tensors of one shape, summed in double precision."""
    return float((a * b).sum(dtype=torch.float64))


def conjugate_gradients(
    matrix: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor],
    iterations: int,
    tolerance: float,
    *,
    batched: bool = False,
) -> Tensor:
    """Solves matrix(x) = target, starting from zero.

    Args:
        matrix: Applies a symmetric, positive definite matrix.
        target: The right-hand side.
        precondition: Applies an approximate inverse of the matrix.
        iterations: The largest number of steps.
        tolerance: A system is solved once its preconditioned residual has shrunk by this factor.
        batched: Whether each item along the first axis is a system of its own.

    Returns:
        The solution x, of the target's shape.
    """
    first_axis = 1 if batched else 0
    axes = tuple(range(first_axis, target.ndim))

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True, dtype=torch.float64)

    x = torch.zeros_like(target)
    residual = target.clone()
    direction = precondition(residual).clone()
    squared_norm = inner(residual, direction)
    small_enough = tolerance**2 * squared_norm
    active = squared_norm > 0  # Which systems still take steps.
    for _ in range(iterations):
        if not active.any():
            break
        product = matrix(direction)
        curvature = inner(direction, product)
        active &= curvature > 0
        step = (squared_norm / curvature).where(active, 0).to(x)
        x.addcmul_(direction, step)
        residual.addcmul_(product, step, value=-1)

        steepest = precondition(residual)
        previous_squared_norm = squared_norm
        squared_norm = inner(residual, steepest)
        active &= squared_norm > small_enough
        momentum = (squared_norm / previous_squared_norm).where(active, 0).to(x)
        direction = torch.addcmul(steepest, direction, momentum)
    return x
