"""The gain and offset between the intensities of a prediction and those of a measurement."""

from dataclasses import dataclass

from torch import Tensor

from tomoflow.runtime.shares import WHOLE, Share


@dataclass(frozen=True)
class IntensityModel:
    """target ≈ gain · predicted + offset. What is not fitted stays at a gain of 1, or an offset of 0."""

    fit_gain: bool = False
    fit_offset: bool = False

    def fit(
        self, predicted: Tensor, target: Tensor, weights: Tensor, share: Share = WHOLE
    ) -> tuple[float, float]:
        """The gain and offset that bring a prediction nearest to a target, in weighted least squares."""

        def inner(first: Tensor, second: Tensor) -> float:
            return float(share.total(first * second))

        weights = weights.expand_as(target)
        predicted_mean = 0.0
        target_mean = 0.0
        if self.fit_offset:
            total_weight = float(share.total(weights))
            if total_weight:
                predicted_mean = inner(weights, predicted) / total_weight
                target_mean = inner(weights, target) / total_weight

        gain = 1.0
        if self.fit_gain:
            centred = predicted - predicted_mean
            weighted = weights * centred
            power = inner(weighted, centred)
            if power:
                gain = inner(weighted, target) / power
        return gain, target_mean - gain * predicted_mean
