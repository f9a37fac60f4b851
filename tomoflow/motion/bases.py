"""How a displacement may vary in space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow import checks
from tomoflow.grid import Grid, centred
from tomoflow.motion.deformation import Deformation, Lattice, Matrices

__all__ = ["Affine", "BSpline", "Basis", "Bernstein", "Dense", "Mesh", "Rigid"]


class Basis(ABC):
    """A family of displacements. `grid` is the motion's own, which fixes the default extent."""

    @abstractmethod
    def shape(self, grid: Grid) -> tuple[int, ...]:
        """The shape of one law's coefficients."""

    @abstractmethod
    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        """The field of `coefficients` (..., *shape) on the voxels of `at`: (..., component, *at.shape)."""

    @abstractmethod
    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Deformation:
        """What the projector needs of `coefficients` (law, *shape) under `weights` (view, law)."""


class Global(Basis):
    """A basis whose displacement is linear in the position, and so folds into the rays."""

    @abstractmethod
    def matrix(self, coefficients: Tensor) -> Tensor:
        """(..., component, ndim + 1), such that the displacement is `matrix @ (x, 1)`."""

    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        points = at.points().to(coefficients)
        return torch.tensordot(self.matrix(coefficients), torch.cat([points, torch.ones_like(points[:1])]), 1)

    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Deformation:
        return Matrices(self.matrix(torch.tensordot(weights, coefficients.to(weights), 1)))


@dataclass(frozen=True)
class Rigid(Global):
    """x + u = R x + translation. The coefficients are the translation, then the rotation in radians.

    In 2D they are (y, x, angle), and in 3D (z, y, x, about z, about y, about x), the last three forming
    a rotation vector. A positive angle about z turns y towards x.
    """

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (3 * (grid.ndim - 1),)

    def matrix(self, coefficients: Tensor) -> Tensor:
        if coefficients.shape[-1] == 3:
            return self.matrix(pad(coefficients, (1, 2)))[..., 1:, 1:]
        z, y, x = coefficients[..., 3:].unbind(-1)
        zero = torch.zeros_like(z)
        generator = torch.stack([zero, -x, y, x, zero, -z, -y, z, zero], -1).unflatten(-1, (3, 3))
        # Rodrigues' formula. The floor keeps the root differentiable at no rotation.
        turns = (z * z + y * y + x * x + 1e-12).sqrt()[..., None, None] / torch.pi
        change = turns.sinc() * generator + (turns / 2).sinc().square() / 2 * generator @ generator
        return torch.cat([change, coefficients[..., :3, None]], -1)


@dataclass(frozen=True)
class Affine(Global):
    """u = coefficients @ (x, 1): the displacement's gradient, and the translation as the last column."""

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim, grid.ndim + 1)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return coefficients


class Gridded(Basis):
    """A product of one set of functions per axis, with coefficients (component, *nodes)."""

    @abstractmethod
    def layout(self, grid: Grid) -> tuple[tuple[int, ...], tuple[float, ...]]:
        """Per axis, the number of nodes and the distance from the first to the last."""

    def functions(self, position: Tensor, nodes: int) -> Tensor:
        """(point, node): each node's function at positions from 0 (the first node) to 1 (the last)."""
        return (1 - (position[:, None] * (nodes - 1) - torch.arange(nodes)).abs()).clamp(min=0)

    def refinement(self, cell: float) -> int:
        """Into how many parts the projector's multilinear lattice cuts a cell of this many voxels."""
        return 1

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim, *self.layout(grid)[0])

    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        return self._evaluate(coefficients, grid, at.axes())

    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Deformation:
        axes, spacing, detail = [], [], []
        for nodes, extent, voxel in zip(*self.layout(grid), grid.voxel_size, strict=True):
            cells = max(nodes - 1, 1)
            parts = self.refinement(extent / cells / voxel)
            detail.append(extent / cells if nodes > 1 else math.inf)
            spacing.append(extent / cells / parts)
            axes.append(centred(cells * parts + 1, spacing[-1]))
        if coefficients.shape[-grid.ndim :] != tuple(len(axis) for axis in axes):
            coefficients = self._evaluate(coefficients, grid, axes)
        return Lattice(coefficients, weights, tuple(spacing), tuple(detail))

    def _evaluate(self, values: Tensor, grid: Grid, axes: Sequence[Tensor]) -> Tensor:
        for nodes, extent, coordinates in zip(*self.layout(grid), axes, strict=True):
            functions = self.functions((coordinates / extent + 0.5).clamp(0, 1), nodes).to(values)
            # Each axis in turn is contracted at the front, and comes back at the end.
            values = torch.tensordot(values, functions, ([values.ndim - grid.ndim], [1]))
        return values


@dataclass(frozen=True)
class Dense(Gridded):
    """One displacement per voxel, multilinear in between."""

    def layout(self, grid: Grid) -> tuple[tuple[int, ...], tuple[float, ...]]:
        return grid.shape, tuple(
            max(n - 1, 1) * size for n, size in zip(grid.shape, grid.voxel_size, strict=True)
        )


@dataclass(frozen=True)
class Nodal(Gridded):
    """Evenly spaced `nodes` (per axis) that span a centred `extent` (a length; default, the whole grid).

    Beyond the extent the displacement is held constant. Along an axis with one node it does not vary.
    """

    nodes: int | Sequence[int]
    extent: float | Sequence[float] | None = None

    def layout(self, grid: Grid) -> tuple[tuple[int, ...], tuple[float, ...]]:
        extent = grid.extent if self.extent is None else checks.per_axis(self.extent, grid.ndim, "extent")
        return (
            tuple(checks.count(n, "nodes") for n in checks.per_axis(self.nodes, grid.ndim, "nodes")),
            tuple(checks.positive(length, "extent") for length in extent),
        )


@dataclass(frozen=True)
class Mesh(Nodal):
    """Multilinear elements. The coefficients are the displacements of the nodes."""


@dataclass(frozen=True)
class Curved(Nodal):
    most_parts: ClassVar[int]

    def refinement(self, cell: float) -> int:
        return min(max(round(cell / 3), 2), self.most_parts)


@dataclass(frozen=True)
class BSpline(Curved):
    """Uniform cubic B-splines, without curvature at the ends of the extent."""

    most_parts = 8

    def functions(self, position: Tensor, nodes: int) -> Tensor:
        if nodes == 1:
            return super().functions(position, nodes)
        distance = (position[:, None] * (nodes - 1) - torch.arange(-1, nodes + 1)).abs()
        splines = ((2 - distance).clamp(min=0) ** 3 - 4 * (1 - distance).clamp(min=0) ** 3) / 6
        # The control point beyond each end continues the line through the last two.
        inner = torch.eye(nodes, dtype=position.dtype)
        return splines @ torch.cat([2 * inner[:1] - inner[1:2], inner, 2 * inner[-1:] - inner[-2:-1]])


@dataclass(frozen=True)
class Bernstein(Curved):
    """Bernstein polynomials of degree `nodes − 1`, so that every node moves the whole extent."""

    most_parts = 16

    def functions(self, position: Tensor, nodes: int) -> Tensor:
        powers = torch.arange(nodes)
        binomials = torch.tensor([float(math.comb(nodes - 1, k)) for k in range(nodes)], dtype=position.dtype)
        return binomials * position[:, None] ** powers * (1 - position[:, None]) ** powers.flip(0)
