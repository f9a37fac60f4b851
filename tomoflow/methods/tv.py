"""Least squares with a total-variation prior (Sidky, Jørgensen and Pan, 2012)."""

import torch
from torch import Tensor

from tomoflow import checks
from tomoflow.checks import Array
from tomoflow.grid import Grid
from tomoflow.losses.noise import misfit_scale
from tomoflow.losses.variation import clipped
from tomoflow.methods._linear import Iterates, Problem, coverage, interleaved, ray_weights
from tomoflow.motion import Motion
from tomoflow.operators.differences import Differences
from tomoflow.result import Callback, Result
from tomoflow.scan import Scan
from tomoflow.solvers.primal_dual import Term, primal_dual

VIEWS_PER_SUBSET, MOST_SUBSETS = 8, 16
# The balance of the steps, which sets the speed and not the answer.
DUAL_STEP = 0.05  # Of a ray across the whole grid.
PRIOR_SHARE = 0.3  # The prior's claim on the image's step, beside the data's.


def tv(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 20,
    strength: float = 1.0,
    nonnegative: bool = True,
    start: Array | None = None,
    callback: Callback = None,
) -> Result:
    """Minimises ½‖A f − p‖² + λ TV(f). An iteration visits every view once.

    λ is `strength` times a default that follows the noise of the scan, and no unit.
    """
    problem, strength = Problem(scan, motion), checks.positive(strength, "strength")

    def iterates() -> Iterates:
        A, p, D = problem.operator(), scan.projections, Differences(scan.grid)
        groups = interleaved(len(p), min(max(len(p) // VIEWS_PER_SUBSET, 1), MOST_SUBSETS))
        covered, most = torch.zeros(()), torch.zeros(())
        for views in groups:
            share = coverage(A[views])
            covered, most = covered + share, torch.maximum(most, share)
        weight = strength * default_weight(misfit_scale(p), covered, scan.grid)

        # Diagonal steps (Pock and Chambolle, 2011), which need no estimate of a norm.
        balance = DUAL_STEP * max(scan.grid.extent)
        data_steps, load = balance * ray_weights(A), balance * len(groups) * most
        prior_step = PRIOR_SHARE * float(load.max()) / D.norm_squared
        image_steps = 1 / (load + prior_step * D.norm_squared)
        residual = torch.zeros_like(p)

        def data_term(views: slice) -> Term:
            def ascend(dual: Tensor, projected: Tensor) -> Tensor:
                residual[views] = p[views] - projected
                return (dual - data_steps[views] * residual[views]) / (1 + data_steps[views])

            return Term(A[views], ascend, torch.zeros_like(p[views]))

        def descend(f: Tensor, gradient: Tensor) -> Tensor:
            return f.addcmul_(image_steps, gradient, value=-1).clamp_(min=0 if nonnegative else -torch.inf)

        f = problem.start(start)
        prior = Term(D, lambda dual, slope: clipped(dual + prior_step * slope, weight), torch.zeros_like(D(f)))
        for image in primal_dual(f, descend, [data_term(views) for views in groups], [prior] if weight else []):
            yield image, residual

    return problem.solve("tv", iterates(), iterations, callback, strength=strength, nonnegative=nonnegative)


def default_weight(noise: float, covered: Tensor, grid: Grid) -> float:
    """A little more than the noise that the transpose puts into one voxel, which the prior must outweigh."""
    return 1.5 * noise * (float(covered.mean()) * min(grid.voxel_size)) ** 0.5
