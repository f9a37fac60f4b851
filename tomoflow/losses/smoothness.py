"""A weak Gaussian prior on a motion's coefficients, which settles what the projections cannot see."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.grid import Grid
from tomoflow.motion import bases

# The standard deviations that the prior expects.
TRAVEL = 0.25  # A displacement, over the size of the grid.
BENDING = 0.15  # The change of strain from one cell to the next.


@dataclass(frozen=True)
class Smoothness:
    """The precision matrix of coefficients (..., parameter), as a linear map."""

    levers: Tensor
    """(parameter,): how far one unit of each parameter moves the sample."""
    spreads: Tensor
    """(parameter,): each one's standard deviation."""
    shape: tuple[int, ...] = ()
    bending: tuple[float, ...] = ()
    """Per axis of `shape`, one over the variance of a second difference."""

    @classmethod
    def of(cls, basis: bases.Basis, grid: Grid, strength: float) -> "Smoothness":
        shape, size = basis.shape(grid), max(grid.extent)
        levers = torch.ones(shape, dtype=torch.float64)
        if isinstance(basis, bases.Rigid):
            levers[grid.ndim :] = size / 2
        if isinstance(basis, bases.Affine):
            levers[:, :-1] = size / 2
        prior = cls(levers.flatten(), TRAVEL * size / levers.flatten())
        if not isinstance(basis, bases.Gridded):
            return prior
        cells = [float(knots.diff().mean()) for knots in basis.knots(grid)]
        spreads = TRAVEL * torch.tensor(grid.extent, dtype=torch.float64).repeat_interleave(levers[0].numel())
        return replace(
            prior,
            spreads=spreads,
            shape=shape,
            bending=tuple(strength / (BENDING * cell) ** 2 for cell in cells),
        )

    def __call__(self, coefficients: Tensor) -> Tensor:
        out = coefficients / self.spreads.square()
        for axis, weight in enumerate(self.bending, start=-len(self.bending)):
            if self.shape[axis] > 2:
                bends = coefficients.unflatten(-1, self.shape).movedim(axis, -1).diff(n=2)
                out = out + weight * pad(bends, (2, 2)).diff(n=2).movedim(-1, axis).flatten(-len(self.shape))
        return out

    def typical(self) -> Tensor:
        """(parameter,): the matrix's diagonal away from the edges."""
        return self.spreads**-2 + 6 * sum(self.bending)
