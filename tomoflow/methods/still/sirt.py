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
    """f ← f + C Aᵀ R (p − A f), with R and C the inverse sums of A's rows and columns."""
    problem = Problem(scan, motion)

    def iterates() -> Iterates:
        A, p, f = problem.operator(), problem.measured, problem.start(start)
        R, C = ray_weights(A), reciprocal(coverage(A))
        problem.track(f)
        while True:
            residual = p - A(f)
            f.addcmul_(C, A.T(R * residual))
            if nonnegative:
                f.clamp_(min=0)
            yield f, residual

    return problem.solve("sirt", iterates(), iterations, callback, nonnegative=nonnegative)
