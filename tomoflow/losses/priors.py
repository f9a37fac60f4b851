"""Priors on a displacement field: on its shape in space, and on its course in time."""

import itertools
import math

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.operators import Warp
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


def bending(displacement: Array, grid: Grid) -> Tensor:
    """Computes the bending energy: the sum of the squared second derivatives. An affine field has none.

    Args:
        displacement: (..., component, *grid.shape), in the grid's unit of length.
        grid: The grid on which the displacement is given.

    Returns:
        A scalar in 1 / length²: the mean over the grid, summed over any batch.
    """
    field = _checked_field(displacement, grid)
    total = 0 * field.sum()
    for first, second in itertools.combinations_with_replacement(range(-grid.ndim, 0), 2):
        differences = field.diff(dim=first).diff(dim=second)
        derivative = differences / (grid.voxel_size[first] * grid.voxel_size[second])
        multiplicity = 1 if first == second else 2  # A mixed derivative stands twice in the Hessian.
        total = total + multiplicity * _grid_mean(derivative.square(), grid)
    return total


def elasticity(displacement: Array, grid: Grid, poisson_ratio: float = 0.3) -> Tensor:
    """Computes the energy of linear elasticity over the shear modulus, |ε|² + λ tr(ε)² / 2.

    ε is the small strain, and λ is Lamé's first parameter over the shear modulus. 2D is plane strain.

    Args:
        displacement: (..., component, *grid.shape), in the grid's unit of length.
        grid: The grid on which the displacement is given.
        poisson_ratio: The material's Poisson ratio ν, which gives λ = 2ν / (1 − 2ν).

    Returns:
        A scalar without a unit: the mean over the grid, summed over any batch.

    Raises:
        ValueError: If `poisson_ratio` does not lie between −1 and 0.5.
    """
    if not -1 < poisson_ratio < 0.5:
        raise ValueError(f"poisson_ratio must lie between -1 and 0.5, but is {poisson_ratio:g}")
    rows = Warp(grid).gradient(_checked_field(displacement, grid))
    gradient = torch.stack([torch.stack(row) for row in rows])
    strain = (gradient + gradient.transpose(0, 1)) / 2
    trace = strain.diagonal().sum(-1)
    lame = 2 * poisson_ratio / (1 - 2 * poisson_ratio)
    return _grid_mean(strain.square(), grid) + lame / 2 * _grid_mean(trace.square(), grid)


def folding(displacement: Array, grid: Grid, margin: float = 0.2) -> Tensor:
    """Computes the square of how far det(I + ∇u) falls below a margin, for a displacement u.

    It is zero where nothing is near folding.

    Args:
        displacement: (..., component, *grid.shape), in the grid's unit of length.
        grid: The grid on which the displacement is given.
        margin: The determinant below which the penalty starts. The field folds where that is negative.

    Returns:
        A scalar without a unit: the mean over the grid, summed over any batch.
    """
    shortfall = (margin - Warp(grid).jacobian(displacement)).relu()
    return _grid_mean(shortfall.square(), grid)


def temporal(values: Array, times: Array, order: int = 2) -> Tensor:
    """Computes the mean square of a derivative in time, by finite differences.

    Args:
        values: (time, ...), in any unit.
        times: (time,), increasing. They need not be evenly spaced.
        order: Of the derivative: 1 for the velocity, 2 for the acceleration.

    Returns:
        A scalar: the mean over all entries. It is zero if there are too few times for the derivative.

    Raises:
        ValueError: If the first axis of `values` does not have one entry for each time.
    """
    rates = checks.as_tensor(values, "values")
    times = checks.increasing(times, "times")
    if rates.shape[:1] != times.shape:
        raise ValueError(
            f"values has shape {tuple(rates.shape)} but there are {len(times)} times; put time first"
        )
    for _ in range(checks.count(order, "order")):
        intervals = times.diff().to(rates).reshape(-1, *[1] * (rates.ndim - 1))
        rates = rates.diff(dim=0) / intervals
        times = (times[1:] + times[:-1]) / 2
    return rates.square().sum() / max(rates.numel(), 1)


def _checked_field(displacement: Array, grid: Grid) -> Tensor:
    return checks.ending_in(displacement, (grid.ndim, *grid.shape), "displacement")


def _grid_mean(values: Tensor, grid: Grid) -> Tensor:
    """The mean over the spatial axes, summed over all others."""
    voxels = math.prod(values.shape[-grid.ndim :])
    return values.sum() / max(voxels, 1)
