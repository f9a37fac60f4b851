"""Deforms a known image until it matches a measurement, by Gauss-Newton steps from coarse to fine."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from tomoflow.backends.kernels import slopes
from tomoflow.data.grid import Grid
from tomoflow.losses.bending_matrix import Bending
from tomoflow.motion import bases
from tomoflow.result import History, Result
from tomoflow.result.result import relative_norm
from tomoflow.runtime.shares import WHOLE, Share
from tomoflow.solvers.conjugate_gradients import conjugate_gradients, dot
from tomoflow.solvers.gauss_newton import Quadratic, gauss_newton_step

TOLERANCE = 0.01  # A level ends on a step below this share of its voxel.
STIFFEST_START = 3.0  # Voxels.
DAMPING = 1e-3  # Of a step, beside the data's mean hold on the field.
BLOCK = 4  # Samples over which a residual may be correlated.
OUTLIER, REWEIGHTINGS = 6.0, 2  # A sample that misfits so many times the mean counts a quarter.


class Linearisation(NamedTuple):
    """For the derivative J of a prediction by the coefficients, and weights W."""

    pull: Callable[[Tensor], Tensor]
    """Jᵀ"""
    normal: Callable[[Tensor], Tensor]
    """About Jᵀ W J."""


class Comparison(Protocol):
    """A measurement, and its prediction from float64 coefficients, at one resolution."""

    target: Tensor
    grid: Grid

    def predict(self, coefficients: Tensor) -> Tensor: ...

    def weights(self, coefficients: Tensor) -> Tensor:
        """How much each sample counts, from 0 to 1."""

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation: ...

    def estimate(self, coefficients: Tensor) -> Result: ...


@dataclass
class Matching:
    """Minimises ½ Σ w (gain · prediction + offset − target)² + ½ λ · bending.

    With both gain and offset free, that maximises the normalised cross-correlation. λ is the data's mean hold
    on the field times `length`⁴, so the field is smoothed over about that length. Each step sets λ to
    `smoothness` times the value that the evidence supports (MacKay, 1992).
    """

    basis: bases.Gridded
    grid: Grid
    """The motion's."""
    coefficients: Tensor
    """(..., component, *nodes)"""
    smoothness: float
    free: tuple[str, ...]
    """Which of 'gain' and 'offset' are fitted."""
    history: History
    robust: bool = False
    """Whether samples that nothing explains lose their weight."""
    inner_iterations: int = 25
    coarse_tolerance: float = TOLERANCE
    """For the levels before the last."""
    length: float = math.inf
    gain: float = 1.0
    offset: float = 0.0
    settled: bool = False
    share: Share = WHOLE
    """Of the target, where it is a scan."""

    def run(self, levels: Iterable[tuple[Comparison, int]], count: int, stage: str) -> None:
        """Takes up to so many steps on each of `count` levels."""
        bending = Bending(self.basis, self.grid)
        for index, (level, steps) in enumerate(levels):
            voxel, predicted = min(level.grid.voxel_size), _remembering(level.predict)
            tolerance = self.coarse_tolerance if index + 1 < count else TOLERANCE
            # A stiff field would show no evidence for the bending that this level is the first to see.
            self.length = min(self.length, STIFFEST_START * voxel)
            for step in range(steps):
                length = self.length
                residual, travel = self._step(level, predicted, bending)
                values = {"residual": residual, "step": travel, "smoothing_length": self.length}
                values |= self.terms(level, predicted(self.coefficients))
                fraction = (index + (step + 1) / steps) / count
                self.history.record(stage, fraction, level.estimate(self.coefficients), **values)
                if travel < tolerance * voxel and self.length > 0.9 * length:
                    break
            self.settled = travel < 10 * TOLERANCE * voxel

    def stiffness(self, hold: float) -> float:
        """λ, for the next step."""
        return hold * self.length**4

    def moved(self, level: Comparison, model: Quadratic, bending: Bending, hold: float) -> Tensor:
        """The next coefficients."""
        return gauss_newton_step(model, self.coefficients, self.inner_iterations)

    def terms(self, level: Comparison, predicted: Tensor) -> dict[str, float]:
        """What else the history holds of the present coefficients."""
        return {}

    def _step(
        self, level: Comparison, predicted: Callable[[Tensor], Tensor], bending: Bending
    ) -> tuple[float, float]:
        """Returns the relative residual that it started from, and how far it moved what the data can see."""
        c, weights = self.coefficients, level.weights(self.coefficients)
        residual = self._residual(predicted(c), level.target, weights)
        if self.robust:
            # Judged at the image's edges, since empty space fits under any motion.
            known, edges = weights, slopes(predicted(c)[None])[0].abs_().sum(0)
            for _ in range(REWEIGHTINGS):
                spread = dot(weights * edges, residual.abs()) / (dot(weights, edges) or 1)
                weights = known / (residual / (OUTLIER * spread or 1)).square_().add_(1).square_()
                residual = self._residual(predicted(c), level.target, weights)
        J, gain = level.linearise(c, weights), self.gain
        uniform = torch.ones_like(c)
        hold = dot(uniform, J.normal(uniform)) / dot(uniform, bending.mass(uniform))
        if not (hold > 0 and gain):
            raise ValueError("the image has no contrast where it is compared; check it, and any mask")
        weighted, stiffness = weights * residual / gain, self.stiffness(hold)

        def curvature(change: Tensor) -> Tensor:
            return J.normal(change) + stiffness * bending(change) + DAMPING * hold * bending.mass(change)

        def value(point: Tensor) -> float:
            misfit = self._residual(predicted(point), level.target, weights) / gain
            return (
                float(self.share.total(weights * misfit * misfit)) + stiffness * dot(point, bending(point))
            ) / 2

        gradient, precondition = J.pull(weighted) + stiffness * bending(c), bending.inverse(self.length)
        self.coefficients = self.moved(
            level, Quadratic(value, gradient, curvature, precondition), bending, hold
        )

        # A residual with scrambled signs is noise like the real one, and shows how much of that is fitted.
        pulled = J.pull(weighted * _signs(residual, self.share))
        fitted = dot(
            pulled, conjugate_gradients(curvature, pulled, precondition, self.inner_iterations // 2, 0.1)
        )
        bent = dot(self.coefficients, bending(self.coefficients))
        supported = (self.smoothness * fitted / hold / bent) ** 0.25 if bent > 0 else math.inf
        shortest = max(self.length, min(self.grid.voxel_size)) / 2
        longest = min(2 * self.length, max(self.grid.extent))
        self.length = min(max(supported, shortest), longest)

        change = self.coefficients - c
        travel = math.sqrt(max(dot(change, J.normal(change)), 0) / hold)
        return relative_norm(weights * residual, weights * level.target, share=self.share), travel

    def _residual(self, predicted: Tensor, target: Tensor, weights: Tensor) -> Tensor:
        self.gain, self.offset = intensities(predicted, target, weights, self.free, self.share)
        return self.gain * predicted + self.offset - target


def intensities(
    predicted: Tensor, target: Tensor, weights: Tensor, free: tuple[str, ...], share: Share = WHOLE
) -> tuple[float, float]:
    """The gain and offset that bring a prediction nearest to a target."""

    def inner(a: Tensor, b: Tensor) -> float:
        return float(share.total(a * b))

    weights, means = weights.expand_as(target), (0.0, 0.0)
    if "offset" in free and (total := float(share.total(weights))):
        means = inner(weights, predicted) / total, inner(weights, target) / total
    centred, gain = predicted - means[0], 1.0
    if "gain" in free and (power := inner(weighted := weights * centred, centred)):
        gain = inner(weighted, target) / power
    return gain, means[1] - gain * means[0]


def _remembering(predict: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Keeps the last prediction, since a step's trial is the next step's start."""
    last: list[Tensor] = []

    def predicted(coefficients: Tensor) -> Tensor:
        if not last or last[0] is not coefficients:
            last[:] = coefficients, predict(coefficients)
        return last[1]

    return predicted


def _signs(like: Tensor, share: Share) -> Tensor:
    shape = (share.views or len(like), *like.shape[1:])
    blocks = [math.ceil(size / BLOCK) for size in shape]
    signs = 2 * torch.randint(2, blocks, generator=torch.Generator().manual_seed(0), dtype=torch.int8) - 1
    for axis, size in enumerate(shape):
        signs = signs.index_select(axis, torch.arange(size) // BLOCK)
    return signs[share.own].to(like)
