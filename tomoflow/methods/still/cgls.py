"""Conjugate gradients for least squares (Hestenes and Stiefel, 1952)."""

import torch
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
    """Minimises ‖A f − p‖². Only the number of iterations holds the noise back."""
    problem = Problem(scan, motion)

    def iterates() -> Iterates:
        # In units of the voxel, since the fourth power of a length could leave float32's range.
        voxel = min(scan.grid.voxel_size)
        A, f = problem.operator(), problem.start(start)
        residual = problem.measured - A(f)
        direction = A.T(residual) / voxel
        descent = A.T(residual) / voxel if problem.track(f, direction, per_view=[residual]) else direction
        size = descent.square().sum(dtype=torch.float64)
        while True:
            projected = A(direction) / voxel
            step = _ratio(size, scan.share.total(projected.square()))
            f += step / voxel * direction
            residual -= step * projected
            descent = A.T(residual) / voxel
            previous, size = size, descent.square().sum(dtype=torch.float64)
            direction.mul_(_ratio(size, previous)).add_(descent)
            yield f, residual

    return problem.solve("cgls", iterates(), iterations, callback)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    """Zero once the solution is exact, without waiting for the device to say so."""
    return (a / b).where(b > 0, 0)
