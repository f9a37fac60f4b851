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


class Pointwise(ABC):
    """The weighted sum of a cost for each sample. A weight of zero masks its sample."""

    @abstractmethod
    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor: ...

    def __call__(self, predicted: Tensor, measured: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        return (weights * self.costs(predicted, measured)).sum()


@dataclass(frozen=True)
class L1(Pointwise):
    """|predicted − measured|, with the kink replaced by a parabola up to any `rounding`."""

    rounding: float = 0.0

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return rounded(predicted - measured, self.rounding)


@dataclass(frozen=True)
class L2(Pointwise):
    """(predicted − measured)² / 2"""

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return (predicted - measured).square() / 2


@dataclass(frozen=True)
class Huber(Pointwise):
    """L2 up to a misfit of `threshold`, and growing linearly beyond."""

    threshold: float

    def __post_init__(self) -> None:
        checks.positive(self.threshold, "threshold")

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return self.threshold * rounded(predicted - measured, self.threshold)


@dataclass(frozen=True)
class Poisson(Pointwise):
    """The negative log likelihood of counts, less its value at a perfect fit.

    With `photons`, the arguments are line integrals p, and the counts are `photons` · exp(−p). Without,
    they are the counts themselves, as in emission.
    """

    photons: float | None = None

    def __post_init__(self) -> None:
        if self.photons is not None:
            checks.positive(self.photons, "photons")

    def costs(self, predicted: Tensor, measured: Tensor) -> Tensor:
        if self.photons is not None:
            excess = predicted - measured
            return self.photons * (-measured).exp() * ((-excess).expm1() + excess)
        counts = measured.clamp(min=0)
        # Below a floor the logarithm runs on in a line, so that an empty image has a gradient to follow.
        floor = (1e-6 * counts).clamp(min=torch.finfo(counts.dtype).tiny)
        logarithm = predicted.clamp(min=floor).log() - counts.clamp(min=floor).log()
        return predicted.abs() - counts - counts * logarithm + 1e6 * (floor - predicted).relu() * (counts > 0)


@dataclass(frozen=True)
class NCC:
    """One minus the normalised cross-correlation of all samples, which ignores any gain and offset."""

    def __call__(self, predicted: Tensor, measured: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        weights = weights * torch.ones_like(predicted)
        weights = weights / weights.sum()
        a, b = (values - (weights * values).sum() for values in (predicted, measured))
        a, b = (values / root((weights * values.square()).sum(), 1.0) for values in (a, b))
        return 1 - (weights * a * b).sum()


def rounded(values: Tensor, rounding: float) -> Tensor:
    """The absolute values, with the kink replaced by a parabola up to `rounding`."""
    return smooth_l1_loss(values, torch.zeros_like(values), reduction="none", beta=rounding)


def root(squares: Tensor, at_zero: float = 0.0) -> Tensor:
    """The square root, with no derivative at zero in place of an infinite one."""
    return squares.where(squares > 0, 1).sqrt().where(squares > 0, at_zero)
