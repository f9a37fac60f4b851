"""How near a result is to a known truth."""

from torch import Tensor

from tomoflow.motion import Motion
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

__all__ = ["nodal_error", "relative_error", "ssim"]

SSIM_WINDOW = 7


def relative_error(result: Array, truth: Array, order: float = 2) -> float:
    """‖result − truth‖ / ‖truth‖, in the l2 norm or that of another `order`."""
    result, truth = _pair(result, truth)
    return relative_norm(result - truth, truth, order)


def ssim(frames: Array, truth: Array, data_range: float) -> float:
    """The structural similarity (Wang et al., 2004) of sequences (step, *shape), averaged over time.

    The window is uniform and 7 voxels wide, as in scikit-image. Pass one image as a sequence of one.
    """
    x, y = (
        values.detach().double() / checks.positive(data_range, "data_range")
        for values in _pair(frames, truth)
    )
    if x.ndim not in (3, 4) or min(x.shape[1:]) < SSIM_WINDOW:
        raise ValueError(
            f"ssim takes (step, *shape), at least {SSIM_WINDOW} voxels along each axis, not {tuple(x.shape)}"
        )

    def mean(values: Tensor) -> Tensor:
        for axis in range(1, values.ndim):
            values = values.unfold(axis, SSIM_WINDOW, 1).mean(-1)
        return values

    unbiased = 1 / (1 - SSIM_WINDOW ** (1 - x.ndim))
    product, squares = mean(x) * mean(y), mean(x) ** 2 + mean(y) ** 2
    covariance, variances = unbiased * (mean(x * y) - product), unbiased * (mean(x * x + y * y) - squares)
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    return float((luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean())


def _pair(result: Array, truth: Array) -> tuple[Tensor, Tensor]:
    result, truth = checks.as_tensor(result, "result"), checks.as_tensor(truth, "truth")
    if result.shape != truth.shape:
        raise ValueError(f"cannot compare shape {tuple(result.shape)} with the truth's {tuple(truth.shape)}")
    return result, truth.to(result.device)


def nodal_error(found: Motion, truth: Motion) -> float:
    """The standard deviation of the coefficients' error, as Jailin and Roux (2018) report it."""
    if found.coefficients.shape != truth.coefficients.shape:
        raise ValueError(
            f"cannot compare the coefficients of {found} and {truth}; compare displacements instead"
        )
    return float((found.coefficients - truth.coefficients).detach().std())
