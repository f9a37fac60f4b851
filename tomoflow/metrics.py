"""How near a result is to a known truth."""

from torch import Tensor

from tomoflow.motion import Motion
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

__all__ = ["nodal_error", "relative_error", "ssim"]

SSIM_WINDOW = 7  # Voxels along each axis.
# The constants C1 and C2 of Wang et al. (2004), for a data range of 1.
SSIM_LUMINANCE_CONSTANT = 0.01**2
SSIM_CONTRAST_CONSTANT = 0.03**2


def relative_error(result: Array, truth: Array, order: float = 2) -> float:
    """Computes ‖result − truth‖ / ‖truth‖ over all elements.

    Args:
        result: An array of any shape, such as an image or a displacement.
        truth: The true values, in the same shape and unit.
        order: The order of the norm, such as 1, 2 or `math.inf`.

    Returns:
        The error as a fraction of the truth's norm.

    Raises:
        ValueError: If the shapes differ.
    """
    result, truth = _comparable_tensors(result, truth)
    return relative_norm(result - truth, truth, order)


def ssim(frames: Array, truth: Array, data_range: float) -> float:
    """Computes the structural similarity (Wang et al., 2004) of two sequences, averaged over time.

    The window is uniform and 7 voxels wide, as in scikit-image.

    Args:
        frames: Images, (step, y, x) or (step, z, y, x). Pass one image as a sequence of one.
        truth: The true images, in the same shape and unit.
        data_range: The span of the values that an image can take, in the images' unit.

    Returns:
        The mean over all windows and steps. It is 1 for equal sequences, and less for others.

    Raises:
        ValueError: If the shapes differ, the images are not 2D or 3D or are narrower than the window,
            or `data_range` is not positive.
    """
    frames, truth = _comparable_tensors(frames, truth)
    data_range = checks.positive(data_range, "data_range")
    x = frames.detach().double() / data_range
    y = truth.detach().double() / data_range
    if x.ndim not in (3, 4) or min(x.shape[1:]) < SSIM_WINDOW:
        raise ValueError(
            f"ssim takes (step, *shape), at least {SSIM_WINDOW} voxels along each axis, not {tuple(x.shape)}"
        )

    mean_x = _window_means(x)
    mean_y = _window_means(y)
    product_of_means = mean_x * mean_y
    squared_means = mean_x**2 + mean_y**2

    # Bessel's correction, n / (n − 1) for a window of n voxels.
    bessel = 1 / (1 - SSIM_WINDOW ** (1 - x.ndim))
    covariance = bessel * (_window_means(x * y) - product_of_means)
    summed_variances = bessel * (_window_means(x * x + y * y) - squared_means)

    c1 = SSIM_LUMINANCE_CONSTANT
    c2 = SSIM_CONTRAST_CONSTANT
    luminance = (2 * product_of_means + c1) / (squared_means + c1)
    similarity = luminance * (2 * covariance + c2) / (summed_variances + c2)
    return float(similarity.mean())


def nodal_error(found: Motion, truth: Motion) -> float:
    """Computes the standard deviation of the coefficients' error, as Jailin and Roux (2018) report it.

    Args:
        found: The estimated motion.
        truth: The true motion, with the same basis and time law.

    Returns:
        The standard deviation over all coefficients, in their unit.

    Raises:
        ValueError: If the two motions' coefficients differ in shape.
    """
    if found.coefficients.shape != truth.coefficients.shape:
        raise ValueError(
            f"cannot compare the coefficients of {found} and {truth}; compare displacements instead"
        )
    return float((found.coefficients - truth.coefficients).detach().std())


def _comparable_tensors(result: Array, truth: Array) -> tuple[Tensor, Tensor]:
    """Both arrays as tensors on the result's device. Their shapes must agree."""
    result = checks.as_tensor(result, "result")
    truth = checks.as_tensor(truth, "truth")
    if result.shape != truth.shape:
        raise ValueError(f"cannot compare shape {tuple(result.shape)} with the truth's {tuple(truth.shape)}")
    return result, truth.to(result.device)


def _window_means(values: Tensor) -> Tensor:
    """The mean over every window that fits in each image of a sequence (step, *shape)."""
    for axis in range(1, values.ndim):
        values = values.unfold(axis, SSIM_WINDOW, 1).mean(-1)
    return values
