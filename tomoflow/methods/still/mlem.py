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
    """f ← f · Aᵀ(p / A f) / Aᵀ1, from a uniform image. Negative projections count as zero."""
    problem = Problem(scan, motion)

    def iterates() -> Iterates:
        A, p = problem.operator(), problem.measured.clamp(min=0)
        f = problem.start(start).clamp_(min=0) + (start is None)
        C = reciprocal(coverage(A))
        problem.track(f)
        while True:
            expected = A(f)
            f *= C * A.T(p * reciprocal(expected, scan.share))
            yield f, problem.measured - expected

    return problem.solve("mlem", iterates(), iterations, callback)
