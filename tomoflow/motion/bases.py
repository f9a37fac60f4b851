"""How a displacement may vary in space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.grid import Grid, along, centred, is_transient, precise, sent
from tomoflow.motion.deformation import Lattice, Matrices
from tomoflow.runtime import checks

__all__ = ["Affine", "BSpline", "Basis", "Bernstein", "Dense", "Mesh", "Rigid", "Shift"]

UNEVEN_PARTS = 4  # Cells of the projector's lattice in the smallest cell of uneven nodes.


class Basis(ABC):
    """A family of displacements. `grid` is the motion's own, which fixes the default extent."""

    @abstractmethod
    def shape(self, grid: Grid) -> tuple[int, ...]:
        """The shape of one law's coefficients."""

    @abstractmethod
    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        """The field of `coefficients` (..., *shape) on the voxels of `at`: (..., component, *at.shape)."""

    @abstractmethod
    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Matrices | Lattice:
        """What the projector needs of `coefficients` (..., law, *shape) under `weights` (view, law)."""

    def mixed(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Tensor:
        """(..., time, *shape): the `coefficients` (..., law, *shape) under `weights` (time, law)."""
        shape = self.shape(grid)
        return (sent(weights, coefficients) @ coefficients.flatten(-len(shape))).unflatten(-1, shape)


class Global(Basis):
    """A basis whose displacement is linear in the position, and so folds into the rays."""

    @abstractmethod
    def matrix(self, coefficients: Tensor) -> Tensor:
        """(..., component, ndim + 1), such that the displacement is `matrix @ (x, 1)`."""

    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        points = sent(at.points(), coefficients)
        return torch.tensordot(self.matrix(coefficients), torch.cat([points, torch.ones_like(points[:1])]), 1)

    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Matrices | Lattice:
        return Matrices(self.matrix(self.mixed(weights, precise(coefficients), grid)))


@dataclass(frozen=True)
class Shift(Global):
    """A translation, with one coefficient per axis."""

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim,)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return pad(coefficients[..., None], (coefficients.shape[-1], 0))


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
    def knots(self, grid: Grid) -> list[Tensor]:
        """Per axis, the coordinates of the nodes. A single node has the two ends of its extent."""

    @abstractmethod
    def counts(self, grid: Grid) -> tuple[int, ...]:
        """Per axis, the number of nodes."""

    def functions(self, coordinates: Tensor, knots: Tensor) -> Tensor:
        """(point, node): each node's function, at coordinates within the knots."""
        return _splines(coordinates, knots, 1)

    def refinement(self, cell: float) -> int:
        """Into how many parts the projector's multilinear lattice cuts a cell of this many voxels."""
        return 1

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim, *self.counts(grid))

    def matrices(self, grid: Grid, axes: Sequence[Tensor]) -> list[Tensor]:
        """Per axis, (point, node): the functions at the coordinates in `axes`."""
        return [
            self.functions(points.clamp(knots[0], knots[-1]), knots)
            if count > 1
            else torch.ones_like(points)[:, None]
            for points, knots, count in zip(axes, self.knots(grid), self.counts(grid), strict=True)
        ]

    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        return along(coefficients, self.matrices(grid, at.axes()))

    def fitted(self, displacement: Tensor, grid: Grid, at: Grid) -> Tensor:
        """The coefficients whose field is nearest to a `displacement` on the voxels of `at`."""
        return along(
            displacement, [torch.linalg.pinv(matrix, rtol=1e-9) for matrix in self.matrices(grid, at.axes())]
        )

    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Matrices | Lattice:
        matrices, *layout = self._lattices.get(grid) or self._lattice(grid)
        return Lattice(along(coefficients, matrices), weights, *layout)

    @cached_property
    def _lattices(self) -> dict[Grid, tuple[Any, ...]]:
        return {}

    def _lattice(self, grid: Grid) -> tuple[Any, ...]:
        """The matrices from coefficients to the projector's lattice, if it needs any, and then its layout."""
        axes, spacing, detail, refined, on_nodes = [], [], [], [], True
        for knots, count, voxel in zip(self.knots(grid), self.counts(grid), grid.voxel_size, strict=True):
            reach, cell = float(knots.abs().max()), float(knots.diff().min())
            cells, parts = max(count - 1, 1), self.refinement(cell / voxel)
            if not math.isclose(2 * reach, cells * cell):  # The even lattice cannot fall on these nodes.
                cells, parts = math.ceil(2 * reach / max(cell / UNEVEN_PARTS, voxel)), 1
                on_nodes = False
            on_nodes &= cells * parts + 1 == count
            refined.append(parts)
            detail.append(cell if count > 1 else math.inf)
            spacing.append(2 * reach / cells / parts)
            axes.append(centred(cells * parts + 1, spacing[-1]))
        found = [] if on_nodes else self.matrices(grid, axes), tuple(spacing), tuple(detail), tuple(refined)
        if not is_transient():
            self._lattices[grid] = found
        return found


@dataclass(frozen=True)
class Dense(Gridded):
    """One displacement per voxel, multilinear in between."""

    def knots(self, grid: Grid) -> list[Tensor]:
        return [centred(max(n, 2), size) for n, size in zip(grid.shape, grid.voxel_size, strict=True)]

    def counts(self, grid: Grid) -> tuple[int, ...]:
        return grid.shape


@dataclass(frozen=True)
class Nodal(Gridded):
    """Evenly spaced `nodes` (per axis) that span a centred `extent` (a length; default, the whole grid).

    In place of its count, an axis may list the coordinates of its nodes, as in `[5, [-40, -5, 0, 5, 40]]`.
    Beyond its nodes the displacement is held constant. Along an axis with one node it does not vary.
    """

    nodes: int | Sequence[int | Sequence[float]]
    extent: float | Sequence[float] | None = None

    def knots(self, grid: Grid) -> list[Tensor]:
        extents = grid.extent if self.extent is None else checks.per_axis(self.extent, grid.ndim, "extent")
        knots = []
        for nodes, extent in zip(checks.per_axis(self.nodes, grid.ndim, "nodes"), extents, strict=True):
            if np.ndim(nodes):
                knots.append(checks.increasing(nodes, "the coordinates of the nodes"))
            else:
                cells = max(checks.count(nodes, "nodes") - 1, 1)
                knots.append(centred(cells + 1, checks.positive(extent, "extent") / cells))
        return knots

    def counts(self, grid: Grid) -> tuple[int, ...]:
        given = zip(checks.per_axis(self.nodes, grid.ndim, "nodes"), self.knots(grid), strict=True)
        return tuple(len(knots) if np.ndim(nodes) else int(nodes) for nodes, knots in given)


@dataclass(frozen=True)
class Mesh(Nodal):
    """Multilinear elements. The coefficients are the displacements of the nodes."""


@dataclass(frozen=True)
class Curved(Nodal):
    most_parts: ClassVar[int]

    def refinement(self, cell: float) -> int:
        return min(max(2 ** round(math.log2(cell / 3)), 2), self.most_parts)


@dataclass(frozen=True)
class BSpline(Curved):
    """Cubic B-splines, without curvature at the first and last node."""

    most_parts = 8

    def functions(self, coordinates: Tensor, knots: Tensor) -> Tensor:
        # With the end cells repeated outwards, the control point beyond each end continues a line.
        gaps, beyond = knots.diff(), torch.arange(1, 3)
        knots = torch.cat([knots[0] - gaps[0] * beyond.flip(0), knots, knots[-1] + gaps[-1] * beyond])
        spacing = (knots[:-2] + knots[1:-1] + knots[2:]).diff()
        inner = torch.eye(len(gaps) + 1, dtype=coordinates.dtype)
        first = inner[:1] + (inner[:1] - inner[1:2]) * spacing[0] / spacing[1]
        last = inner[-1:] + (inner[-1:] - inner[-2:-1]) * spacing[-1] / spacing[-2]
        return _splines(coordinates, knots, 3) @ torch.cat([first, inner, last])


@dataclass(frozen=True)
class Bernstein(Curved):
    """Bernstein polynomials of degree `nodes − 1`, so that every node moves the whole extent.

    Polynomials through any nodes are the same polynomials, so of listed nodes only the ends and count matter.
    """

    most_parts = 16

    def functions(self, coordinates: Tensor, knots: Tensor) -> Tensor:
        position = (coordinates[:, None] - knots[0]) / (knots[-1] - knots[0])
        powers = torch.arange(len(knots))
        binomials = position.new_tensor([float(math.comb(len(knots) - 1, k)) for k in range(len(knots))])
        return binomials * position**powers * (1 - position) ** powers.flip(0)


def _splines(coordinates: Tensor, knots: Tensor, degree: int) -> Tensor:
    """(point, function): B-splines by the Cox–de Boor recursion, with one more knot beyond each end."""
    knots = torch.cat([2 * knots[:1] - knots[1:2], knots, 2 * knots[-1:] - knots[-2:-1]])
    x = coordinates[:, None]
    values = ((knots[:-1] <= x) & (x < knots[1:])).to(x)
    for order in range(1, degree + 1):
        rising = (x - knots[:-order]) / (knots[order:] - knots[:-order]) * values
        values = rising[:, :-1] + (values - rising)[:, 1:]
    return values
