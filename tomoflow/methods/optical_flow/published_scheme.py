"""The published scheme of `optical_flow`: Algorithm 1 of Burger et al. (2017). Its rules: `stopping.py`."""

from dataclasses import replace
from functools import partial

import torch

from tomoflow.methods.optical_flow.primal_dual import PrimalDual
from tomoflow.methods.optical_flow.problem import FlowProblem, Solution, Stage
from tomoflow.methods.optical_flow.stopping import StoppingRule, relative_change
from tomoflow.methods.optical_flow.unknowns import Estimate, TimeBasis

# For each fidelity, from the paper's section 4.1.
PUBLISHED_WEIGHTS = {
    "l1": {"image_weight": 0.1, "flow_weight": 0.2, "coupling": 0.5},
    "l2": {"image_weight": 0.1, "flow_weight": 0.1, "coupling": 8.0},
}
WARPS = 3  # On each level of the pyramid that gives the first flow.


def solve_by_alternation(
    problem: FlowProblem, kind: str | None, outer_rule: StoppingRule, inner_rule: StoppingRule
) -> Solution:
    """Solves for the frames and for the flow in turn, each until `inner_rule` and both until `outer_rule`."""
    objective = problem.objective(1, **PUBLISHED_WEIGHTS[problem.fidelity])

    def alternate_once(before: Estimate, alternation: int) -> Estimate:
        after = PrimalDual(objective, before, time_basis=None).solve(inner_rule)
        if kind != "zero":
            if alternation == 1:
                after = _first_flow(problem, after, inner_rule)
            time_basis = TimeBasis.free(len(after.flow))
            after = PrimalDual(objective, after, time_basis, hold_frames=True).solve(inner_rule)
        fraction = alternation / outer_rule.max_iterations
        problem.record("optical flow", fraction, objective, after, relative_change(before, after))
        return after

    estimate = problem.start(torch.zeros_like(problem.still))
    for alternation in range(1, outer_rule.max_iterations + 1):
        work = partial(alternate_once, estimate, alternation)
        estimate = problem.remembered(f"alternation on a {kind} flow", estimate, work)
        if outer_rule.is_met(problem.last_change):
            break
    return Solution(estimate, objective, kind or "free", converged=outer_rule.is_met(problem.last_change))


def solve_by_gradients(problem: FlowProblem, kind: str | None, outer_rule: StoppingRule) -> Solution:
    """Minimises the same objective by gradient steps, coarse to fine. `outer_rule` only judges the result."""
    estimate = problem.start(problem.still)
    time_basis = None if kind == "zero" else TimeBasis.free(len(estimate.flow))
    factors = problem.pyramid()
    for level, factor in enumerate(factors):
        objective = problem.objective(factor, **PUBLISHED_WEIGHTS[problem.fidelity])
        stage = Stage("optical flow", level, len(factors))
        estimate = problem.descend(stage, objective, estimate.on(objective.scan.grid), time_basis)
    return Solution(estimate, objective, kind or "free", converged=outer_rule.is_met(problem.last_change))


def _first_flow(problem: FlowProblem, start: Estimate, rule: StoppingRule) -> Estimate:
    """A start for the flow: the paper's scheme (23) on a pyramid, with frames warped by the flow so far."""
    time_basis = TimeBasis.free(len(start.flow))
    estimate = start
    for factor in problem.pyramid():
        objective = problem.objective(factor, warping=True, **PUBLISHED_WEIGHTS[problem.fidelity])
        grid = objective.scan.grid
        # The frames come from full size on every level, and only the flow from the level before.
        on_level = replace(start.on(grid), flow=estimate.on(grid).flow)
        solver = PrimalDual(objective, on_level, time_basis, hold_frames=True)
        for _ in range(WARPS):
            estimate = solver.solve(rule)
            solver.linearise()
    return estimate
