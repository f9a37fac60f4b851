"""A weak Gaussian prior on a motion's coefficients, which settles what the projections cannot see."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.grid import Grid
from tomoflow.motion import bases

# The standard deviations that the prior expects.
TRAVEL = 0.25  # A displacement, over the size of the grid.
BENDING = 0.15  # The change of strain from one cell to the next.

STENCIL_SQUARES = 6  # The sum of the squares of a second difference's weights, (1, −2, 1).


@dataclass(frozen=True)
class Smoothness:
    """The prior's precision matrix, as a linear map on coefficients (..., parameter)."""

    levers: Tensor
    """(parameter,): how far one unit of each parameter moves the sample."""
    spreads: Tensor
    """(parameter,): each parameter's standard deviation."""
    shape: tuple[int, ...] = ()
    """(component, *nodes) for a gridded basis, and else empty."""
    bending: tuple[float, ...] = ()
    """For each axis of the nodes, one over the variance of a second difference."""

    @classmethod
    def of(cls, basis: bases.Basis, grid: Grid, strength: float) -> "Smoothness":
        """The prior for a basis on a grid. `strength` scales the penalty on bending."""
        shape = basis.shape(grid)
        size = max(grid.extent)
        levers = torch.ones(shape, dtype=torch.float64)
        if isinstance(basis, bases.Rigid):
            levers[grid.ndim :] = size / 2  # The rotations.
        if isinstance(basis, bases.Affine):
            levers[:, :-1] = size / 2  # All but the shift.
        if not isinstance(basis, bases.Gridded):
            return cls(levers.flatten(), TRAVEL * size / levers.flatten())

        nodes = levers[0].numel()
        spreads = TRAVEL * torch.tensor(grid.extent, dtype=torch.float64).repeat_interleave(nodes)
        cell_sizes = [float(knots.diff().mean()) for knots in basis.knots(grid)]
        bending = tuple(strength / (BENDING * cell_size) ** 2 for cell_size in cell_sizes)
        return cls(levers.flatten(), spreads, shape, bending)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """Multiplies the coefficients by the precision matrix."""
        product = coefficients / self.spreads.square()
        for axis, weight in enumerate(self.bending, start=-len(self.bending)):
            if self.shape[axis] > 2:
                on_nodes = coefficients.unflatten(-1, self.shape).movedim(axis, -1)
                bends = on_nodes.diff(n=2)
                transposed = pad(bends, (2, 2)).diff(n=2)  # The transpose of the second difference.
                product = product + weight * transposed.movedim(-1, axis).flatten(-len(self.shape))
        return product

    def typical(self) -> Tensor:
        """The matrix's diagonal away from the edges, (parameter,)."""
        return self.spreads**-2 + STENCIL_SQUARES * sum(self.bending)
