"""Total variation (Rudin, Osher and Fatemi, 1992), as a function of an image's gradient."""

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.losses.data import root, rounded
from tomoflow.operators.differences import Differences
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


def magnitude(gradient: Tensor, softness: float = 0.0, out: Tensor | None = None) -> Tensor:
    """The gradient's length in each voxel, rounded off below `softness`. Its sum is the total variation."""
    squares = torch.mul(gradient[0], gradient[0], out=out)
    for component in gradient[1:]:
        squares.addcmul_(component, component)
    return (squares.add_(softness**2) if softness else squares).sqrt_()


def total_variation(images: Array, grid: Grid, rounding: float = 0.0, *, softness: float = 0.0) -> Tensor:
    """Σ √(|∇f|² + softness²), over any batch too, with gradients per smallest side of a voxel.

    Below `rounding` a gradient counts quadratically (Huber).
    """
    squares = Differences(grid)(checks.ending_in(images, grid.shape, "images")).square().sum(0)
    lengths = (squares + softness**2).sqrt() if softness else root(squares)
    return (rounded(lengths, rounding) if rounding else lengths).sum()


class DualVariation:
    """weight · TV as a term of the primal-dual method. It works in place: a volume is slow to allocate."""

    def __init__(
        self, differences: Differences, weight: float, step: float, like: Tensor, rounding: float = 0.0
    ) -> None:
        self.differences, self.weight, self.step, self.rounding = differences, weight, step, rounding
        self.dual = like.new_zeros(differences.grid.ndim, *like.shape)  # Over the weight.
        self.divergence, self.spare = torch.zeros_like(like), torch.empty_like(like)

    def __call__(self, image: Tensor) -> Tensor:
        """Takes a step, and returns the change of the transposed gradient of the dual."""
        divergence = self.ascend(image)
        return self.spare.sub_(divergence).mul_(-self.weight)

    def ascend(self, image: Tensor) -> Tensor:
        """Takes a step, and returns the transposed gradient of the dual, over the weight."""
        self.differences.add(image, self.dual, self.step / self.weight)
        self.dual /= magnitude(self.dual, out=self.spare).clamp_(
            min=1 + self.rounding * self.step / self.weight
        )
        self.spare, self.divergence = self.divergence, self.differences.T(self.dual, out=self.spare)
        return self.divergence


class SoftVariation:
    """Newton's model of the rounded total variation about one gradient.

    The plain Hessian overshoots, so it is tempered by a dual variable that each model takes over from
    the `previous` one (Chan, Golub and Mulet, 1999).
    """

    def __init__(self, gradient: Tensor, softness: float, previous: "SoftVariation | None") -> None:
        self.gradient, self.size = gradient, magnitude(gradient, softness)
        self.normal = gradient / self.size
        """The derivative by the gradient."""
        self.dual: Tensor = 0 * gradient
        if previous is not None:
            moved = (gradient - previous.gradient) / previous.size
            self.dual = previous.normal + moved - previous.dual * (previous.normal * moved).sum(0)
            self.dual /= magnitude(self.dual).clamp_(min=1)

    def curvature(self, change: Tensor) -> Tensor:
        along = self.dual * (self.normal * change).sum(0) + self.normal * (self.dual * change).sum(0)
        return (change - along / 2) / self.size
