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
    if softness:
        squares.add_(softness**2)
    return squares.sqrt_()


def total_variation(images: Array, grid: Grid, rounding: float = 0.0, *, softness: float = 0.0) -> Tensor:
    """Computes the total variation Σ √(|∇f|² + softness²) of images f.

    Gradients count per smallest side of a voxel, so they have the unit of the images.

    Args:
        images: (..., *grid.shape), in any unit.
        grid: The grid of the images.
        rounding: Below this length, a gradient counts quadratically (Huber).
        softness: Rounds off the kink at a gradient of zero, as in the formula.

    Returns:
        A scalar in the unit of the images: the sum over the voxels and over any batch.
    """
    gradient = Differences(grid)(checks.ending_in(images, grid.shape, "images"))
    squares = gradient.square().sum(0)
    lengths = (squares + softness**2).sqrt() if softness else root(squares)
    if rounding:
        lengths = rounded(lengths, rounding)
    return lengths.sum()


class DualVariation:
    """weight · TV as a term of the primal-dual method. It works in place: a volume is slow to allocate.

    Attributes:
        dual: (axis, *image): the dual variable, divided by the weight.
        divergence: The transposed gradient of `dual`.
        spare: A buffer of the image's shape, which changes places with `divergence` at each step.
    """

    def __init__(
        self, differences: Differences, weight: float, step: float, like: Tensor, rounding: float = 0.0
    ) -> None:
        self.differences = differences
        self.weight = weight
        self.step = step
        self.rounding = rounding
        self.dual = like.new_zeros(differences.grid.ndim, *like.shape)
        self.divergence = torch.zeros_like(like)
        self.spare = torch.empty_like(like)

    def __call__(self, image: Tensor) -> Tensor:
        """Takes a step, and returns the change of the transposed gradient of the dual."""
        divergence = self.ascend(image)
        previous = self.spare
        return previous.sub_(divergence).mul_(-self.weight)

    def ascend(self, image: Tensor) -> Tensor:
        """Takes a step, and returns the transposed gradient of the dual, divided by the weight."""
        self.differences.add(image, self.dual, self.step / self.weight)
        least_divisor = 1 + self.rounding * self.step / self.weight
        self.dual /= magnitude(self.dual, out=self.spare).clamp_(min=least_divisor)
        previous = self.divergence
        self.divergence = self.differences.T(self.dual, out=self.spare)
        self.spare = previous
        return self.divergence


class SoftVariation:
    """Newton's model of the rounded total variation about one gradient.

    The plain Hessian overshoots, so it is tempered by a dual variable that each model takes over from
    the `previous` one (Chan, Golub and Mulet, 1999).

    Attributes:
        gradient: (axis, *image): the image's gradient.
        size: The gradient's rounded length in each voxel.
        normal: The derivative of the total variation by the gradient.
        dual: An estimate of `normal` from the previous model, no longer than 1.
    """

    def __init__(self, gradient: Tensor, softness: float, previous: "SoftVariation | None") -> None:
        self.gradient = gradient
        self.size = magnitude(gradient, softness)
        self.normal = gradient / self.size
        self.dual: Tensor = 0 * gradient
        if previous is not None:
            moved = (gradient - previous.gradient) / previous.size
            self.dual = previous.normal + moved - previous.dual * (previous.normal * moved).sum(0)
            self.dual /= magnitude(self.dual).clamp_(min=1)

    def curvature(self, change: Tensor) -> Tensor:
        """Multiplies a change of the gradient by the tempered Hessian."""
        parallel = self.dual * (self.normal * change).sum(0) + self.normal * (self.dual * change).sum(0)
        return (change - parallel / 2) / self.size
