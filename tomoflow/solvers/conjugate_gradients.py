"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> float:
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
    """Solves matrix(x) = target from zero, until the preconditioned residual has shrunk by `tolerance`.

    If `batched`, each item along the first axis is a system of its own.
    """
    axes = tuple(range(batched, target.ndim))

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True, dtype=torch.float64)

    x, residual = torch.zeros_like(target), target.clone()
    direction = precondition(residual).clone()
    size = inner(residual, direction)
    enough, active = tolerance**2 * size, size > 0
    for _ in range(iterations):
        if not active.any():
            break
        product = matrix(direction)
        curvature = inner(direction, product)
        active &= curvature > 0
        step = (size / curvature).where(active, 0).to(x)
        x.addcmul_(direction, step)
        residual.addcmul_(product, step, value=-1)
        steepest = precondition(residual)
        previous, size = size, inner(residual, steepest)
        active &= size > enough
        direction = torch.addcmul(steepest, direction, (size / previous).where(active, 0).to(x))
    return x
