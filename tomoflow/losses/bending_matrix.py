"""The bending energy of a gridded basis, as a matrix on its coefficients."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from tomoflow.data.grid import Grid, along
from tomoflow.losses.priors import bending
from tomoflow.motion import bases

POINTS_PER_NODE = 3  # Of the grid on which the energy is summed.
MIN_POINTS = 3  # Along each axis: a second difference needs so many.
ORDERS = 3  # Of the derivatives: the value, the slope and the curvature.
EIGENVALUE_FLOOR = 1e-13  # Of a mass matrix, as a share of its largest eigenvalue.


class Bending:
    """The matrix of the bending energy, on coefficients (..., *nodes) of a gridded basis.

    The energy is a mean over the nodes' extent, and is zero for affine fields. It is taken by finite
    differences, so that the kinks of a mesh are penalised too.

    Attributes:
        functions: For each axis, the basis functions at the sample points, (point, node).
        points: The grid of the sample points.
        grams: For each axis, the Gram matrices (node, node) of the functions, their slopes and their
            curvatures.
        modes: For each axis, the (node, mode) combinations of the functions that are orthonormal and bend
            independently.
        squared_wavenumbers: Of each product of one mode per axis, (*modes).
    """

    def __init__(self, basis: bases.Gridded, grid: Grid) -> None:
        axes = _sample_points(basis, grid)
        self.functions = basis.matrices(grid, axes)
        self.points = Grid([len(axis) for axis in axes], [float(axis[1] - axis[0]) for axis in axes])
        self.grams = [
            _gram_matrices(functions, axis[1] - axis[0])
            for functions, axis in zip(self.functions, axes, strict=True)
        ]
        self._stacked_grams = [torch.cat(grams) for grams in self.grams]
        self._multiplicities = _second_derivative_counts(len(axes))

        self.modes: list[Tensor] = []
        self.squared_wavenumbers = torch.zeros((), dtype=torch.float64)
        for mass, slope, curvature in self.grams:
            stiffness = curvature + slope / max(grid.extent) ** 2
            eigenvalues, modes = _generalised_eigenpairs(stiffness, mass)
            self.modes.append(modes)
            self.squared_wavenumbers = self.squared_wavenumbers[..., None] + eigenvalues.clamp(min=0).sqrt()

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Multiplies the coefficients by the matrix."""
        ndim = len(self.grams)
        batch = coefficients.shape[:-ndim]
        # Every order is applied along every axis in one go, which gives (*batch, order, node, order, ...).
        shape = list(batch)
        for grams in self.grams:
            shape += [ORDERS, len(grams[0])]
        by_order = along(coefficients, self._stacked_grams).view(shape)
        # Only the orders that sum to two are kept.
        order_axes = list(range(len(batch), len(shape), 2))
        return torch.tensordot(by_order, self._multiplicities.to(by_order), (order_axes, list(range(ndim))))

    def energy(self, coefficients: Tensor) -> Tensor:
        """The bending energy, which is the matrix's quadratic form."""
        return bending(along(coefficients, self.functions), self.points)

    def mass(self, coefficients: Tensor) -> Tensor:
        """Multiplies the coefficients by the mass matrix, whose quadratic form is the field's mean square."""
        return along(coefficients, [grams[0] for grams in self.grams])

    def inverse(self, length: float) -> Callable[[Tensor], Tensor]:
        """An approximate inverse of mass + length⁴ · bending, as a function."""
        spectrum = self.spectrum(length)
        transposed = [modes.T for modes in self.modes]
        return lambda gradient: along(along(gradient, transposed) / spectrum, self.modes)

    def spectrum(self, length: float) -> Tensor:
        """The approximate eigenvalue of mass + length⁴ · bending for each product of the `modes`."""
        return 1 + (math.pow(length, 2) * self.squared_wavenumbers).square()


def _sample_points(basis: bases.Gridded, grid: Grid) -> list[Tensor]:
    """For each axis, evenly spaced positions from the first knot to the last."""
    axes = []
    for knots, nodes, voxels in zip(basis.knots(grid), basis.counts(grid), grid.shape, strict=True):
        wanted = min(POINTS_PER_NODE * nodes, voxels)
        count = max(wanted, nodes, MIN_POINTS)
        axes.append(torch.linspace(knots[0], knots[-1], count, dtype=torch.float64))
    return axes


def _gram_matrices(functions: Tensor, spacing: Tensor) -> list[Tensor]:
    """The mean products of `functions` (point, node), for each order of derivative."""
    grams = []
    for order in range(ORDERS):
        derivatives = functions.diff(n=order, dim=0) / spacing**order
        grams.append(derivatives.T @ derivatives / len(derivatives))
    return grams


def _second_derivative_counts(ndim: int) -> Tensor:
    """How many entries of the Hessian have each combination of orders along the axes."""
    counts = torch.zeros([ORDERS] * ndim)
    for pair in itertools.product(range(ndim), repeat=2):
        orders = tuple(pair.count(axis) for axis in range(ndim))
        counts[orders] += 1
    return counts


def _generalised_eigenpairs(stiffness: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of `stiffness` relative to `mass`, and eigenvectors orthonormal under `mass`."""
    masses, directions = torch.linalg.eigh(mass)
    whitening = directions / masses.clamp(min=EIGENVALUE_FLOOR * masses[-1]).sqrt()
    eigenvalues, eigenvectors = torch.linalg.eigh(whitening.T @ stiffness @ whitening)
    return eigenvalues, whitening @ eigenvectors
