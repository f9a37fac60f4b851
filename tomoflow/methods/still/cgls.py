"""Conjugate gradients for least squares (Hestenes and Stiefel, 1952)."""

from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import Iterates, Problem
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.runtime.checks import Array


def cgls(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 15,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Reconstructs by minimising ‖A f − p‖² with conjugate gradients.

    A is the projector, f the image and p the projections.

    Args:
        scan: The projections, with their geometry and times.
        motion: The sample's known motion, or None for a still sample.
        iterations: The number of steps. There is no prior, so only stopping early holds the noise back.
        start: The image to start from, of the grid's shape and in the image's units. Zeros by default.
        callback: Called with a `Progress` after each iteration.

    Returns:
        A result whose `image` has the grid's shape, in the projections' units per length. With a motion,
        it is the reference image. The `history` holds the relative residual of each iteration.

    Raises:
        ValueError: If `iterations` is below 1, or `start` is not a finite image of the grid's shape.
    """
    problem = Problem(scan, motion)
    return problem.solve("cgls", _iterates(problem, start), iterations, callback)


def _iterates(problem: Problem, start: Array | None) -> Iterates:
    # Lengths are in units of the voxel, since the fourth power of a length could leave float32's range.
    voxel = min(problem.scan.grid.voxel_size)
    A = problem.operator()
    f = problem.start_slab(start)
    residual = problem.measured - A(f)
    direction = A.T(residual) / voxel

    is_resumed = problem.track(f, direction, per_view=[residual]) > 0
    steepest = A.T(residual) / voxel if is_resumed else direction
    squared_norm = problem.partition.total(steepest.square())
    while True:
        projected = A(direction) / voxel
        step = _ratio_or_zero(squared_norm, problem.scan.share.total(projected.square()))
        f += step / voxel * direction
        residual -= step * projected

        steepest = A.T(residual) / voxel
        previous_squared_norm = squared_norm
        squared_norm = problem.partition.total(steepest.square())
        direction.mul_(_ratio_or_zero(squared_norm, previous_squared_norm)).add_(steepest)
        yield f, residual


def _ratio_or_zero(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The denominator is zero once the solution is exact. An `if` would have to wait for the device."""
    return (numerator / denominator).where(denominator > 0, 0)
