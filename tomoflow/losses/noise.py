"""How noisy a scan is."""

from torch import Tensor

# No model fits even noise-free projections better than about this share of their largest value.
MODEL_ERROR = 0.002


def estimate_noise(projections: Tensor) -> float:
    """The standard deviation of white noise, from the median second difference along the rows."""
    if projections.shape[-1] < 3:
        return 0.0
    return float(projections.detach().diff(n=2).abs().median()) / (0.6745 * 6**0.5)


def misfit_scale(projections: Tensor) -> float:
    """The misfit to expect of a good reconstruction: the noise, or else the model's own error."""
    return max(estimate_noise(projections), MODEL_ERROR * float(projections.detach().abs().max()))
