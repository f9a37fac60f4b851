"""Maximum-likelihood expectation maximisation (Shepp and Vardi, 1982)."""

from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import Iterates, Problem, coverage, reciprocal
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.runtime.checks import Array


def mlem(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 50,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Reconstructs by the multiplicative update f ← f · Aᵀ(p / A f) / Aᵀ1.

    A is the projector, f the image and p the projections. Negative projections count as zero.

    Args:
        scan: The projections, with their geometry and times.
        motion: The sample's known motion, or None for a still sample.
        iterations: The number of updates, each from all views.
        start: The image to start from, of the grid's shape and in the image's units. Ones by default.
            A voxel that starts at zero or below stays at zero.
        callback: Called with a `Progress` after each iteration.

    Returns:
        A result whose `image` has the grid's shape, in the projections' units per length. With a motion,
        it is the reference image. The `history` holds the relative residual of each iteration.

    Raises:
        ValueError: If `iterations` is below 1, or `start` is not a finite image of the grid's shape.
    """
    problem = Problem(scan, motion)
    return problem.solve("mlem", _iterates(problem, start), iterations, callback)


def _iterates(problem: Problem, start: Array | None) -> Iterates:
    A = problem.operator()
    p = problem.measured.clamp(min=0)
    f = problem.start_slab(start).clamp_(min=0)
    if start is None:
        f.fill_(1)
    voxel_weights = reciprocal(coverage(A), problem.partition)
    problem.track(f)
    while True:
        expected = A(f)
        f *= voxel_weights * A.T(p * reciprocal(expected, problem.scan.share))
        yield f, problem.measured - expected
