"""Least squares with a total-variation prior (Sidky, Jørgensen and Pan, 2012)."""

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.losses.noise import misfit_scale
from tomoflow.losses.variation import DualVariation
from tomoflow.methods.still.linear_problem import Iterates, Problem, coverage, interleaved, ray_weights
from tomoflow.motion import Motion
from tomoflow.operators.differences import Differences
from tomoflow.result import Callback, Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array
from tomoflow.solvers.primal_dual import Term, primal_dual

# Every subset costs one step of the prior, which is dearer in 3D.
VIEWS_PER_SUBSET, MOST_SUBSETS = {2: 8, 3: 16}, 16
# The balance of the steps, which sets the speed and not the answer.
DUAL_STEP = 0.05  # Of a ray across the whole grid.
PRIOR_SHARE = 0.3  # The prior's claim on the image's step, beside the data's.


def tv(
    scan: Scan,
    motion: Motion | None = None,
    *,
    iterations: int = 30,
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
        A, p, D = problem.operator(), problem.measured, Differences(scan.grid)
        groups = interleaved(A.views, min(max(A.views // VIEWS_PER_SUBSET[scan.grid.ndim], 1), MOST_SUBSETS))
        f = problem.start(start)
        covered, most = torch.zeros_like(f), torch.zeros_like(f)
        for views in groups:
            share = coverage(A[views])
            covered += share
            most.clamp_(min=share)
        weight = strength * default_weight(
            misfit_scale(scan.projections, share=scan.share), covered, scan.grid
        )

        # Diagonal steps (Pock and Chambolle, 2011), which need no estimate of a norm.
        balance = DUAL_STEP * max(scan.grid.extent)
        data_steps, load = balance * ray_weights(A), balance * len(groups) * most
        prior_step = PRIOR_SHARE * float(load.max()) / D.norm_squared
        image_steps = 1 / (load + prior_step * D.norm_squared)
        residual, duals, total = torch.zeros_like(p), torch.zeros_like(p), torch.zeros_like(f)

        def data_term(views: slice) -> Term:
            block, held = A[views], scan.share.local(views)
            steps, dual = data_steps[held], duals[held]

            def update(f: Tensor) -> Tensor:
                residual[held] = p[held] - block(f)
                change = -(dual + residual[held]) * steps / (1 + steps)
                dual.add_(change)
                return block.T(change)

            return update

        def descend(f: Tensor, gradient: Tensor) -> Tensor:
            return f.addcmul_(image_steps, gradient, value=-1).clamp_(min=0 if nonnegative else -torch.inf)

        priors = [DualVariation(D, weight, prior_step, f)] if weight else []
        if done := problem.track(f, total, *(prior.dual for prior in priors), per_view=[duals]):
            for prior in priors:
                D.T(prior.dual, out=prior.divergence)
        for image in primal_dual(f, descend, [data_term(views) for views in groups], priors, total, done):
            yield image, residual

    return problem.solve("tv", iterates(), iterations, callback, strength=strength, nonnegative=nonnegative)


def default_weight(noise: float, covered: Tensor, grid: Grid) -> float:
    """About the noise that the transpose puts into one voxel, which the prior must outweigh."""
    return noise * (float(covered.mean()) * min(grid.voxel_size)) ** 0.5
