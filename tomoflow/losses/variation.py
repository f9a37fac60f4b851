"""Total variation (Rudin, Osher and Fatemi, 1992), as a function of an image's gradient."""

from torch import Tensor


def magnitude(gradient: Tensor, softness: float = 0.0) -> Tensor:
    """The gradient's length in each voxel, rounded off below `softness`. Its sum is the total variation."""
    return (gradient.square().sum(0) + softness**2).sqrt()


def clipped(dual: Tensor, weight: float) -> Tensor:
    """The proximal map of the conjugate of weight · TV: each voxel's vector, no longer than `weight`."""
    return dual / magnitude(dual / weight).clamp(min=1)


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
            self.dual = clipped(previous.normal + moved - previous.dual * (previous.normal * moved).sum(0), 1)

    def curvature(self, change: Tensor) -> Tensor:
        along = self.dual * (self.normal * change).sum(0) + self.normal * (self.dual * change).sum(0)
        return (change - along / 2) / self.size
