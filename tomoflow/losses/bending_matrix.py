"""The bending energy of a gridded basis, as a matrix on its coefficients."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from tomoflow.data.grid import Grid, along
from tomoflow.losses.priors import bending
from tomoflow.motion import bases

POINTS_PER_NODE = 3


class Bending:
    """The energy's matrix, on coefficients (..., *nodes) of a gridded basis. It is zero on affine fields.

    It is a mean over the nodes' extent, by finite differences, which also give a mesh's kinks a price.
    """

    def __init__(self, basis: bases.Gridded, grid: Grid) -> None:
        counts = basis.counts(grid)
        axes = [
            torch.linspace(
                knots[0], knots[-1], max(min(POINTS_PER_NODE * count, size), count, 3), dtype=torch.float64
            )
            for knots, count, size in zip(basis.knots(grid), counts, grid.shape, strict=True)
        ]
        self.functions = basis.matrices(grid, axes)
        self.points = Grid([len(axis) for axis in axes], [float(axis[1] - axis[0]) for axis in axes])
        self.grams = [
            [_gram(functions.diff(n=order, dim=0) / (axis[1] - axis[0]) ** order) for order in range(3)]
            for functions, axis in zip(self.functions, axes, strict=True)
        ]
        self.stacked, self.second = [torch.cat(grams) for grams in self.grams], torch.zeros([3] * len(axes))
        for pair in itertools.product(range(len(axes)), repeat=2):
            self.second[tuple(pair.count(axis) for axis in range(len(axes)))] += 1
        # Per axis, the modes that are orthonormal and bend independently, and each one's squared wavenumber.
        self.modes, self.waves = [], torch.zeros((), dtype=torch.float64)
        for mass, slope, bend in self.grams:
            sizes, vectors = torch.linalg.eigh(mass)
            whitening = vectors / sizes.clamp(min=1e-13 * sizes[-1]).sqrt()
            bends, vectors = torch.linalg.eigh(
                whitening.T @ (bend + slope / max(grid.extent) ** 2) @ whitening
            )
            self.modes.append(whitening @ vectors)
            self.waves = self.waves[..., None] + bends.clamp(min=0).sqrt()

    def __call__(self, coefficients: Tensor) -> Tensor:
        ndim, batch = len(self.grams), coefficients.shape[: -len(self.grams)]
        # Every order along every axis in one go, of which the orders that sum to two are kept.
        orders = along(coefficients, self.stacked).view(
            *batch, *(n for grams in self.grams for n in (3, len(grams[0])))
        )
        return torch.tensordot(
            orders,
            self.second.to(orders),
            (list(range(len(batch), len(batch) + 2 * ndim, 2)), list(range(ndim))),
        )

    def energy(self, coefficients: Tensor) -> Tensor:
        """The matrix's quadratic form."""
        return bending(along(coefficients, self.functions), self.points)

    def mass(self, coefficients: Tensor) -> Tensor:
        """The matrix of the field's mean square."""
        return along(coefficients, [grams[0] for grams in self.grams])

    def inverse(self, length: float) -> Callable[[Tensor], Tensor]:
        """About the inverse of mass + length⁴ · bending."""
        spectrum, transposed = self.spectrum(length), [modes.T for modes in self.modes]
        return lambda gradient: along(along(gradient, transposed) / spectrum, self.modes)

    def spectrum(self, length: float) -> Tensor:
        """About the value of mass + length⁴ · bending on each product of the `modes`."""
        return 1 + (math.pow(length, 2) * self.waves).square()


def _gram(functions: Tensor) -> Tensor:
    return functions.T @ functions / len(functions)
