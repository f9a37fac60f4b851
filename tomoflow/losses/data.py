"""Data terms. Each takes a prediction, a measurement and weights that broadcast, and gives one number."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from tomoflow.runtime import checks

DataTerm: TypeAlias = Callable[[Tensor, Tensor, Tensor | float], Tensor]

# Below this share of the measured counts, the logarithm of the predicted counts runs on in a line.
POISSON_FLOOR = 1e-6


class Pointwise(ABC):
    """A data term that is the weighted sum of a cost for each sample."""

    @abstractmethod
    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        """Computes the cost of each sample.

        Args:
            predicted: The model's values, of any shape.
            measured: The measured values, of the same shape and unit.

        Returns:
            The costs before any weights, of the same shape.
        """

    def __call__(self, predicted: Tensor, measured: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Sums the weighted costs of all samples.

        Args:
            predicted: The model's values, of any shape.
            measured: The measured values, of the same shape and unit.
            weights: How much each sample counts. They broadcast to the samples, and zero masks a sample.

        Returns:
            A scalar.
        """
        return (weights * self.costs(predicted, measured)).sum()


@dataclass(frozen=True)
class L1(Pointwise):
    """The sum of |predicted − measured|. Call it as `term(predicted, measured, weights)`.

    Args:
        rounding: Up to this misfit, in the unit of the measurements, a parabola replaces the kink.
    """

    rounding: float = 0.0

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return rounded(predicted - measured, self.rounding)


@dataclass(frozen=True)
class L2(Pointwise):
    """The sum of (predicted − measured)² / 2. Call it as `term(predicted, measured, weights)`."""

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return (predicted - measured).square() / 2


@dataclass(frozen=True)
class Huber(Pointwise):
    """`L2` for small misfits, and linear for large ones. Call it as `term(predicted, measured, weights)`.

    Args:
        threshold: The misfit beyond which the cost grows linearly, in the unit of the measurements.

    Raises:
        ValueError: If `threshold` is not positive.
    """

    threshold: float

    def __post_init__(self) -> None:
        checks.positive(self.threshold, "threshold")

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return self.threshold * rounded(predicted - measured, self.threshold)


@dataclass(frozen=True)
class Poisson(Pointwise):
    """The negative log likelihood of counts, less its value at a perfect fit.

    Call it as `term(predicted, measured, weights)`.

    Args:
        photons: The counts of a pixel in the open beam. If it is given, the term compares line integrals p,
            whose counts are `photons` · exp(−p). If not, it compares the counts themselves, as in emission.

    Raises:
        ValueError: If `photons` is not positive.
    """

    photons: float | None = None

    def __post_init__(self) -> None:
        if self.photons is not None:
            checks.positive(self.photons, "photons")

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        if self.photons is not None:
            excess = predicted - measured
            counts = self.photons * (-measured).exp()
            return counts * ((-excess).expm1() + excess)

        counts = measured.clamp(min=0)
        # Below a floor the logarithm runs on in a line, so that an empty image has a gradient to follow.
        floor = (POISSON_FLOOR * counts).clamp(min=torch.finfo(counts.dtype).tiny)
        slope_at_floor = 1 / POISSON_FLOOR
        log_ratio = predicted.clamp(min=floor).log() - counts.clamp(min=floor).log()
        below_floor = slope_at_floor * (floor - predicted).relu() * (counts > 0)
        return predicted.abs() - counts - counts * log_ratio + below_floor


@dataclass(frozen=True)
class NCC:
    """One minus the normalised cross-correlation of all samples, which ignores any gain and offset."""

    def __call__(self, predicted: Tensor, measured: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Compares a prediction with a measurement.

        Args:
            predicted: The model's values, of any shape.
            measured: The measured values, of the same shape and in any unit.
            weights: How much each sample counts. They broadcast to the samples, and zero masks a sample.

        Returns:
            A scalar from 0, for a perfect match, to 2.
        """
        weights = weights * torch.ones_like(predicted)
        weights = weights / weights.sum()
        return 1 - (weights * _standardised(predicted, weights) * _standardised(measured, weights)).sum()


def rounded(values: Tensor, rounding: float) -> Tensor:
    """The absolute values, with the kink replaced by a parabola up to `rounding`."""
    return smooth_l1_loss(values, torch.zeros_like(values), reduction="none", beta=rounding)


def root(squares: Tensor, at_zero: float = 0.0) -> Tensor:
    """The square root. At zero its value is `at_zero`, and its derivative is zero instead of infinite."""
    roots = squares.where(squares > 0, 1).sqrt()
    return roots.where(squares > 0, at_zero)


def _standardised(values: Tensor, weights: Tensor) -> Tensor:
    """The values less their mean and over their standard deviation, under `weights` that sum to 1."""
    centred = values - (weights * values).sum()
    variance = (weights * centred.square()).sum()
    return centred / root(variance, at_zero=1.0)
