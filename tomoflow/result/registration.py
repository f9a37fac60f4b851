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
    """A moving image, and the motion that matches it to a fixed one.

    `image` is the moving image, and `frame(1)` is its match to `fixed`.
    """

    scan: None = None  # type: ignore[assignment]
    """A registration has no scan."""
    motion: Motion
    """At time 1, it deforms the moving image into the fixed one."""
    fixed: Tensor
    """(*shape): the image that was matched."""

    @property
    def grid(self) -> Grid:
        """The grid of the images. It is the motion's, unless the images are binned."""
        grid = self.motion.grid
        if grid.shape == self.fixed.shape:
            return grid
        return grid.divided(self.fixed.shape)

    @property
    def times(self) -> Tensor:
        """(2,): 0 for the moving image, and 1 for the fixed one."""
        return torch.tensor([0.0, 1.0], dtype=torch.float64)

    @cached_property
    def residual(self) -> Tensor:
        """(*shape): the fixed image minus the deformed moving one."""
        return self.fixed - self.frame(1)

    @property
    def relative_residual(self) -> float:
        """The norm of `residual` over that of the fixed image."""
        return relative_norm(self.residual, self.fixed)
