"""How near a result is to a known truth."""

from tomoflow import checks
from tomoflow.checks import Array
from tomoflow.motion import Motion
from tomoflow.result.result import relative_norm

__all__ = ["nodal_error", "relative_error"]


def relative_error(result: Array, truth: Array) -> float:
    """‖result − truth‖₂ / ‖truth‖₂."""
    result, truth = checks.as_tensor(result, "result"), checks.as_tensor(truth, "truth")
    if result.shape != truth.shape:
        raise ValueError(f"cannot compare shape {tuple(result.shape)} with the truth's {tuple(truth.shape)}")
    return relative_norm(result - truth.to(result.device), truth)


def nodal_error(found: Motion, truth: Motion) -> float:
    """The standard deviation of the coefficients' error, as Jailin and Roux (2018) report it."""
    if found.coefficients.shape != truth.coefficients.shape:
        raise ValueError(
            f"cannot compare the coefficients of {found} and {truth}; compare displacements instead"
        )
    return float((found.coefficients - truth.coefficients).detach().std())
