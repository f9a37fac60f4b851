"""The simultaneous iterative reconstruction technique (Gilbert, 1972)."""

from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import Iterates, Problem, coverage, ray_weights, reciprocal
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.runtime.checks import Array


def sirt(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 100,
    nonnegative: bool = True,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Reconstructs by the update f ← f + C Aᵀ R (p − A f).

    A is the projector, f the image and p the projections. R and C are one over the sums of A's rows and
    of its columns.

    Args:
        scan: The projections, with their geometry and times.
        motion: The sample's known motion, or None for a still sample.
        iterations: The number of updates, each from all views.
        nonnegative: Whether to set negative values to zero after each update.
        start: The image to start from, of the grid's shape and in the image's units. Zeros by default.
        callback: Called with a `Progress` after each iteration.

    Returns:
        A result whose `image` has the grid's shape, in the projections' units per length. With a motion,
        it is the reference image. The `history` holds the relative residual of each iteration.

    Raises:
        ValueError: If `iterations` is below 1, or `start` is not a finite image of the grid's shape.
    """
    problem = Problem(scan, motion)
    iterates = _iterates(problem, start, nonnegative)
    return problem.solve("sirt", iterates, iterations, callback, nonnegative=nonnegative)


def _iterates(problem: Problem, start: Array | None, nonnegative: bool) -> Iterates:
    A = problem.operator()
    p = problem.measured
    f = problem.start_slab(start)
    R = ray_weights(A)
    C = reciprocal(coverage(A), problem.partition)
    problem.track(f)
    while True:
        residual = p - A(f)
        f.addcmul_(C, A.T(R * residual))
        if nonnegative:
            f.clamp_(min=0)
        yield f, residual
