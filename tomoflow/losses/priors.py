"""Priors on a displacement (..., component, *shape). Each is a mean over the grid, summed over any batch."""

import itertools
import math

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.operators import Warp
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


def bending(displacement: Array, grid: Grid) -> Tensor:
    """The squared second derivatives, in 1 / length². An affine field has none."""
    u = _field(displacement, grid)
    total = 0 * u.sum()
    for i, j in itertools.combinations_with_replacement(range(-grid.ndim, 0), 2):
        second = u.diff(dim=i).diff(dim=j) / (grid.voxel_size[i] * grid.voxel_size[j])
        total = total + (1 if i == j else 2) * _mean(second.square(), grid)
    return total


def elasticity(displacement: Array, grid: Grid, poisson_ratio: float = 0.3) -> Tensor:
    """The energy of linear elasticity, |ε|² + λ tr(ε)² / 2, over the shear modulus. 2D is plane strain."""
    if not -1 < poisson_ratio < 0.5:
        raise ValueError(f"poisson_ratio must lie between -1 and 0.5, but is {poisson_ratio:g}")
    gradient = torch.stack([torch.stack(row) for row in Warp(grid).gradient(_field(displacement, grid))])
    strain, lame = (gradient + gradient.transpose(0, 1)) / 2, 2 * poisson_ratio / (1 - 2 * poisson_ratio)
    return _mean(strain.square(), grid) + lame / 2 * _mean(strain.diagonal().sum(-1).square(), grid)


def folding(displacement: Array, grid: Grid, margin: float = 0.2) -> Tensor:
    """The square of how far det(I + ∇u) falls below `margin`. It is zero where nothing is near folding."""
    return _mean((margin - Warp(grid).jacobian(displacement)).relu().square(), grid)


def temporal(values: Array, times: Array, order: int = 2) -> Tensor:
    """The mean square of the velocity (`order` 1) or acceleration (2) of any `values` (time, ...)."""
    rates, times = checks.as_tensor(values, "values"), checks.increasing(times, "times")
    if rates.shape[:1] != times.shape:
        raise ValueError(
            f"values has shape {tuple(rates.shape)} but there are {len(times)} times; put time first"
        )
    for _ in range(checks.count(order, "order")):
        rates = rates.diff(dim=0) / times.diff().to(rates).reshape(-1, *[1] * (rates.ndim - 1))
        times = (times[1:] + times[:-1]) / 2
    return rates.square().sum() / max(rates.numel(), 1)


def _field(displacement: Array, grid: Grid) -> Tensor:
    return checks.ending_in(displacement, (grid.ndim, *grid.shape), "displacement")


def _mean(values: Tensor, grid: Grid) -> Tensor:
    return values.sum() / max(math.prod(values.shape[-grid.ndim :]), 1)
