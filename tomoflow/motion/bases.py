"""How a displacement may vary in space. Displacements and coordinates are in the unit of `voxel_size`.

To add a basis:

1. Write a frozen dataclass here, and list it in `__all__`. `Motion` now takes it. Subclass one of these:
   - `Global`, if straight lines stay straight. Implement `shape` and `matrix`, as `Shift` does.
   - `Curved`, for smooth functions on nodes. Implement `functions` and set `most_parts`, as `Bernstein` does.
   - `Gridded`, for nodes that are placed in another way. Implement `knots` and `counts`, as `Dense` does.
2. For result files to hold it, add it to `BASES` in `tomoflow/result/storage.py`.
3. For the command's `--basis`, add its name to `BASES` in `tomoflow/cli/arguments.py`, and its class to
   `BASES_WITHOUT_NODES` or `BASES_WITH_NODES` in `tomoflow/cli/motion.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.grid import Grid, along, centred, is_transient, precise, sent
from tomoflow.motion.deformation import Lattice, Matrices
from tomoflow.motion.splines import b_splines, natural_b_splines
from tomoflow.runtime import checks

__all__ = ["Affine", "BSpline", "Basis", "Bernstein", "Dense", "Mesh", "Rigid", "Shift"]

UNEVEN_PARTS = 4  # Cells of the projector's lattice in the smallest cell of uneven nodes.
VOXELS_PER_PART = 3  # The size of the lattice's cells that a curved basis aims at.
FEWEST_CURVED_PARTS = 2
SQUARED_ANGLE_FLOOR = 1e-12  # Keeps the square root differentiable at no rotation.
FIT_CUTOFF = 1e-9  # A fit ignores singular values below this fraction of the largest.


class Basis(ABC):
    """A family of displacement fields, each of which is picked by an array of coefficients."""

    @abstractmethod
    def shape(self, grid: Grid) -> tuple[int, ...]:
        """The shape of one field's coefficients.

        Args:
            grid: The motion's grid.
        """

    @abstractmethod
    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        """Evaluates a field at voxel centres.

        Args:
            coefficients: (..., *shape), with `shape` as the method of that name gives it.
            grid: The motion's grid, which fixes the default extent.
            at: The grid on which to evaluate.

        Returns:
            The displacement, (..., component, *at.shape), in lengths.
        """

    @abstractmethod
    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Matrices | Lattice:
        """Puts a motion in this basis into the form that the projector takes.

        Args:
            weights: The laws' amplitudes, (view, law).
            coefficients: (..., law, *shape).
            grid: The motion's grid.

        Returns:
            An affine matrix for each view, or the fields on an even lattice with their weights.
        """

    def mixed(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Tensor:
        """Sums the coefficients over the laws, at each time.

        Args:
            weights: The laws' amplitudes, (time, law).
            coefficients: (..., law, *shape).
            grid: The motion's grid.

        Returns:
            The coefficients at each time, (..., time, *shape).
        """
        shape = self.shape(grid)
        flat = coefficients.flatten(-len(shape))
        return (sent(weights, coefficients) @ flat).unflatten(-1, shape)


class Global(Basis):
    """A basis whose displacement is linear in the position, and so folds into the rays."""

    @abstractmethod
    def matrix(self, coefficients: Tensor) -> Tensor:
        """(..., component, ndim + 1), such that the displacement is `matrix @ (x, 1)`."""

    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        points = sent(at.points(), coefficients)
        homogeneous = torch.cat([points, torch.ones_like(points[:1])])
        return torch.tensordot(self.matrix(coefficients), homogeneous, 1)

    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Matrices | Lattice:
        per_view = self.mixed(weights, precise(coefficients), grid)
        return Matrices(self.matrix(per_view))


@dataclass(frozen=True)
class Shift(Global):
    """A translation. The coefficients are its components, (y, x) or (z, y, x), in lengths."""

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim,)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return pad(coefficients[..., None], (coefficients.shape[-1], 0))


@dataclass(frozen=True)
class Rigid(Global):
    """A rotation R about the origin, and a translation: x + u = R x + translation.

    The coefficients are the translation in lengths, then the rotation in radians. In 2D they are
    (y, x, angle). In 3D they are (z, y, x, about z, about y, about x), the last three forming a rotation
    vector. A positive angle about z turns y towards x.
    """

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (3,) if grid.ndim == 2 else (6,)

    def matrix(self, coefficients: Tensor) -> Tensor:
        if coefficients.shape[-1] == 3:  # A 2D motion is a 3D one that stays in its plane.
            in_3d = pad(coefficients, (1, 2))
            return self.matrix(in_3d)[..., 1:, 1:]
        translation = coefficients[..., :3, None]
        z, y, x = coefficients[..., 3:].unbind(-1)
        zero = torch.zeros_like(z)
        generator = torch.stack([zero, -x, y, x, zero, -z, -y, z, zero], -1).unflatten(-1, (3, 3))
        # Rodrigues' formula for R − I. Torch's sinc takes its angle in half turns.
        angle = (z * z + y * y + x * x + SQUARED_ANGLE_FLOOR).sqrt()
        half_turns = angle[..., None, None] / torch.pi
        change = half_turns.sinc() * generator + (half_turns / 2).sinc().square() / 2 * generator @ generator
        return torch.cat([change, translation], -1)


@dataclass(frozen=True)
class Affine(Global):
    """Any affine displacement: u = coefficients @ (x, 1).

    The coefficients are (component, ndim + 1): the displacement's gradient, then the translation in lengths.
    """

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim, grid.ndim + 1)

    def matrix(self, coefficients: Tensor) -> Tensor:
        return coefficients


class _Layout(NamedTuple):
    """How a gridded basis is laid on the projector's even lattice. The last three are as in `Lattice`."""

    matrices: list[Tensor]
    """Per axis, from the coefficients to the lattice. Empty if the nodes are the lattice already."""
    spacing: tuple[float, ...]
    detail: tuple[float, ...]
    parts: tuple[int, ...]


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
        return b_splines(coordinates, knots, degree=1)

    def refinement(self, cell: float) -> int:
        """Into how many parts the projector's multilinear lattice cuts a cell of this many voxels."""
        return 1

    def shape(self, grid: Grid) -> tuple[int, ...]:
        return (grid.ndim, *self.counts(grid))

    def matrices(self, grid: Grid, axes: Sequence[Tensor]) -> list[Tensor]:
        """Per axis, (point, node): the functions at the coordinates in `axes`."""
        matrices = []
        for points, knots, count in zip(axes, self.knots(grid), self.counts(grid), strict=True):
            if count > 1:
                matrices.append(self.functions(points.clamp(knots[0], knots[-1]), knots))
            else:
                matrices.append(torch.ones_like(points)[:, None])
        return matrices

    def displacement(self, coefficients: Tensor, grid: Grid, at: Grid) -> Tensor:
        return along(coefficients, self.matrices(grid, at.axes()))

    def fitted(self, displacement: Tensor, grid: Grid, at: Grid) -> Tensor:
        """Finds the coefficients whose field is nearest to a displacement, by least squares.

        Args:
            displacement: (..., component, *at.shape), in lengths.
            grid: The motion's grid.
            at: The grid on which `displacement` is given.

        Returns:
            The coefficients, (..., component, *nodes).
        """
        inverses = [torch.linalg.pinv(matrix, rtol=FIT_CUTOFF) for matrix in self.matrices(grid, at.axes())]
        return along(displacement, inverses)

    def deformation(self, weights: Tensor, coefficients: Tensor, grid: Grid) -> Matrices | Lattice:
        layout = self._lattices.get(grid)
        if layout is None:
            layout = self._layout(grid)
            if not is_transient():
                self._lattices[grid] = layout
        matrices, spacing, detail, parts = layout
        return Lattice(along(coefficients, matrices), weights, spacing, detail, parts)

    @cached_property
    def _lattices(self) -> dict[Grid, _Layout]:
        """The layouts that have been computed so far."""
        return {}

    def _layout(self, grid: Grid) -> _Layout:
        axes = []
        spacings = []
        details = []
        parts_per_axis = []
        is_on_nodes = True
        for knots, count, voxel in zip(self.knots(grid), self.counts(grid), grid.voxel_size, strict=True):
            length = 2 * float(knots.abs().max())
            smallest_cell = float(knots.diff().min())
            cells = max(count - 1, 1)
            parts = self.refinement(smallest_cell / voxel)
            if not math.isclose(length, cells * smallest_cell):  # An even lattice cannot fall on these nodes.
                cells = math.ceil(length / max(smallest_cell / UNEVEN_PARTS, voxel))
                parts = 1
                is_on_nodes = False
            points = cells * parts + 1
            if points != count:
                is_on_nodes = False
            spacing = length / cells / parts
            axes.append(centred(points, spacing))
            spacings.append(spacing)
            details.append(smallest_cell if count > 1 else math.inf)
            parts_per_axis.append(parts)
        matrices = [] if is_on_nodes else self.matrices(grid, axes)
        return _Layout(matrices, tuple(spacings), tuple(details), tuple(parts_per_axis))


@dataclass(frozen=True)
class Dense(Gridded):
    """One displacement per voxel, multilinear in between. The coefficients are (component, *grid.shape)."""

    def knots(self, grid: Grid) -> list[Tensor]:
        return [centred(max(count, 2), size) for count, size in zip(grid.shape, grid.voxel_size, strict=True)]

    def counts(self, grid: Grid) -> tuple[int, ...]:
        return grid.shape


@dataclass(frozen=True)
class Nodal(Gridded):
    """A basis on nodes that the user places. `Mesh` describes the arguments."""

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
    """Multilinear elements. The coefficients, (component, *nodes), are the displacements of the nodes.

    Args:
        nodes: The number of evenly spaced nodes, for all axes or for each. In place of its count, an axis may
            list the coordinates of its nodes, as in `[5, [-40, -5, 0, 5, 40]]`. Along an axis with one node
            the displacement does not vary.
        extent: The centred length that evenly spaced nodes span, for all axes or for each. By default it is
            the whole grid. Beyond the nodes the displacement is held constant.
    """


@dataclass(frozen=True)
class Curved(Nodal):
    """A nodal basis whose functions bend within a cell, so that the projector needs a finer lattice."""

    most_parts: ClassVar[int]
    """The limit of `refinement`: a power of two."""

    def refinement(self, cell: float) -> int:
        power_of_two = 2 ** round(math.log2(cell / VOXELS_PER_PART))
        return min(max(power_of_two, FEWEST_CURVED_PARTS), self.most_parts)


@dataclass(frozen=True)
class BSpline(Curved):
    """Cubic B-splines, without curvature at the first and last node.

    The coefficients, (component, *nodes), are the control points, in lengths.

    Args:
        nodes: The number of evenly spaced nodes, for all axes or for each. In place of its count, an axis may
            list the coordinates of its nodes, as in `[5, [-40, -5, 0, 5, 40]]`. Along an axis with one node
            the displacement does not vary.
        extent: The centred length that evenly spaced nodes span, for all axes or for each. By default it is
            the whole grid. Beyond the nodes the displacement is held constant.
    """

    most_parts = 8

    def functions(self, coordinates: Tensor, knots: Tensor) -> Tensor:
        return natural_b_splines(coordinates, knots)


@dataclass(frozen=True)
class Bernstein(Curved):
    """Bernstein polynomials of degree `nodes − 1`, so that every node moves the whole extent.

    Polynomials through any nodes are the same polynomials, so of listed nodes only the ends and count matter.
    The coefficients, (component, *nodes), are the control points, in lengths.

    Args:
        nodes: The number of evenly spaced nodes, for all axes or for each. In place of its count, an axis may
            list the coordinates of its nodes, as in `[5, [-40, -5, 0, 5, 40]]`. Along an axis with one node
            the displacement does not vary.
        extent: The centred length that evenly spaced nodes span, for all axes or for each. By default it is
            the whole grid. Beyond the nodes the displacement is held constant.
    """

    most_parts = 16

    def functions(self, coordinates: Tensor, knots: Tensor) -> Tensor:
        position = (coordinates[:, None] - knots[0]) / (knots[-1] - knots[0])
        degree = len(knots) - 1
        powers = torch.arange(degree + 1)
        binomials = position.new_tensor([float(math.comb(degree, power)) for power in range(degree + 1)])
        return binomials * position**powers * (1 - position) ** powers.flip(0)
