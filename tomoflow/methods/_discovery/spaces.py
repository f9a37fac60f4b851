"""The spatial bases that are tried, from the simplest, and how a field passes from one to another."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tomoflow.grid import Grid
from tomoflow.methods._axis import FEWEST_ROWS
from tomoflow.motion import bases
from tomoflow.operators.resampling import resampled

PLAIN = {"shift": bases.Shift(), "rigid": bases.Rigid(), "affine": bases.Affine()}
WORDS = {"shift": "shifts", "rigid": "shifts and turns", "affine": "deforms evenly"}
POINTS = {2: 40, 3: 20}  # Across the grid on which fields are compared.
MOST_SOLVED = 400  # Parameters that are fitted to the material alone, by dense least squares.


class Space(NamedTuple):
    kind: str
    nodes: int = 0
    """Along the longest axis."""

    def basis(self, grid: Grid) -> bases.Basis:
        if self.kind in PLAIN:
            return PLAIN[self.kind]
        return (bases.Mesh if self.kind == "mesh" else bases.BSpline)(self.counts(grid))

    def counts(self, grid: Grid) -> tuple[int, ...]:
        counts = [max(round((self.nodes - 1) * extent / max(grid.extent)) + 1, 3) for extent in grid.extent]
        return (1, *counts[1:]) if is_flat(grid) else tuple(counts)

    def flags(self, grid: Grid) -> str:
        return f"--basis {self.kind}" + (
            "" if self.kind in PLAIN else f" --nodes {' '.join(map(str, self.counts(grid)))}"
        )

    def words(self) -> str:
        return WORDS.get(
            self.kind, f"deforms on a {'mesh' if self.kind == 'mesh' else 'B-spline'} of {self.nodes} nodes"
        )


SHIFT, RIGID, AFFINE, MESH = Space("shift"), Space("rigid"), Space("affine"), Space("mesh", 3)
LADDER = (SHIFT, RIGID, AFFINE, MESH, *(Space("bspline", nodes) for nodes in (4, 6, 9, 13, 19)))


def is_flat(grid: Grid) -> bool:
    """Whether it is a stack of too few slices to show any motion out of their plane."""
    return grid.ndim == 3 and grid.shape[0] < FEWEST_ROWS


def out_of_plane(basis: bases.Basis, grid: Grid) -> Tensor:
    """(parameter,): those that a flat stack cannot show."""
    marked = torch.zeros(basis.shape(grid), dtype=torch.bool)
    marked[0] = is_flat(grid)
    if isinstance(basis, bases.Rigid):
        marked[4:] = is_flat(grid)
    if isinstance(basis, bases.Affine):
        marked[:, 0] = is_flat(grid)
    return marked.flatten()


class Material:
    """Where the sample is, on a coarse grid: the only place in which a displacement matters."""

    def __init__(self, image: Tensor, image_grid: Grid, grid: Grid) -> None:
        self.grid, self.points = grid, grid.binned(max(max(grid.shape) / POINTS[grid.ndim], 1))
        density = resampled(image.detach().cpu().double(), image_grid, self.points).abs()
        weights = (density / (0.25 * float(density.max()) or 1)).clamp(max=1).square() + 1e-4
        self.roots = (weights / weights.sum()).sqrt()

    def weighted(self, fields: Tensor) -> Tensor:
        """(..., entry): of fields on `points`, vectors whose norm is the root mean square in the material."""
        return (fields * self.roots).flatten(-self.grid.ndim - 1)

    def fields(self, basis: bases.Basis, coefficients: Tensor) -> Tensor:
        """Of (..., parameter). A rigid turn counts as a small one, so that this is linear."""
        small = 1e-4 * coefficients.unflatten(-1, basis.shape(self.grid))
        return basis.displacement(small, self.grid, self.points) / 1e-4

    def fitted(self, basis: bases.Basis, fields: Tensor) -> Tensor:
        """(field, parameter): the coefficients that come nearest to `fields`."""
        count = math.prod(basis.shape(self.grid))
        if isinstance(basis, bases.Gridded) and count > MOST_SOLVED:
            return basis.fitted(fields, self.grid, self.points).flatten(1)
        design = self.weighted(self.fields(basis, torch.eye(count, dtype=torch.float64)))
        sizes = design.norm(dim=1, keepdim=True).clamp(min=1e-300)
        gram = (design / sizes) @ (design / sizes).T + 1e-8 * torch.eye(count)
        return (torch.linalg.solve(gram, design / sizes @ self.weighted(fields).T) / sizes).T * ~out_of_plane(
            basis, self.grid
        )
