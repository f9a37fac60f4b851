"""The result of matching one image to another."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.motion import Motion
from tomoflow.result.result import Result, relative_norm


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Registration(Result):
    """`image` is the moving one, and `frame(1)` is its match to `fixed`. There is no scan."""

    scan: None = None  # type: ignore[assignment]
    motion: Motion
    fixed: Tensor

    @property
    def grid(self) -> Grid:
        """The motion's, unless the images are binned."""
        grid, shape = self.motion.grid, self.fixed.shape
        return grid if grid.shape == shape else grid.divided(shape)

    @property
    def times(self) -> Tensor:
        return torch.tensor([0.0, 1.0], dtype=torch.float64)

    @cached_property
    def residual(self) -> Tensor:
        return self.fixed - self.frame(1)

    @property
    def relative_residual(self) -> float:
        return relative_norm(self.residual, self.fixed)
