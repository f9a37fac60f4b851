"""Conjugate gradients for least squares (Hestenes and Stiefel, 1952)."""

from tomoflow.checks import Array
from tomoflow.methods._linear import Iterates, Problem
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.scan import Scan
from tomoflow.solvers.conjugate_gradients import dot


def cgls(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 15,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Minimises ‖A f − p‖². Only the number of iterations holds the noise back."""
    problem = Problem(scan, motion)

    def iterates() -> Iterates:
        # In units of the voxel, since the fourth power of a length could leave float32's range.
        voxel = min(scan.grid.voxel_size)
        A, f = problem.operator(), problem.start(start)
        residual = problem.measured - A(f)
        direction = A.T(residual) / voxel
        descent = A.T(residual) / voxel if problem.track(f, residual, direction) else direction
        size = dot(descent, descent)
        while True:
            projected = A(direction) / voxel
            if size and (curvature := dot(projected, projected)):
                f += size / curvature / voxel * direction
                residual -= size / curvature * projected
                descent = A.T(residual) / voxel
                previous, size = size, dot(descent, descent)
                direction.mul_(size / previous).add_(descent)
            yield f, residual

    return problem.solve("cgls", iterates(), iterations, callback)
