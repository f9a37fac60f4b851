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
) -> Tensor:
    """Solves matrix(x) = target from zero, until the preconditioned residual has shrunk by `tolerance`."""
    x, residual = torch.zeros_like(target), target.clone()
    direction = precondition(residual)
    size = initial = dot(residual, direction)
    for _ in range(iterations):
        if size <= tolerance**2 * initial:
            break
        product = matrix(direction)
        curvature = dot(direction, product)
        if curvature <= 0:
            break
        x.add_(direction, alpha=size / curvature)
        residual.sub_(product, alpha=size / curvature)
        steepest = precondition(residual)
        previous, size = size, dot(residual, steepest)
        direction = steepest + size / previous * direction
    return x
