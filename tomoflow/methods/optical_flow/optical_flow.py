"""A sequence of frames together with its optical flow (Burger et al., 2017)."""

from dataclasses import replace
from functools import partial

import torch

from tomoflow.data.scan import Scan
from tomoflow.losses.noise import misfit_scale
from tomoflow.methods.motion_art.descent import described
from tomoflow.methods.optical_flow.primal_dual import Course, Estimate, Scheme
from tomoflow.methods.optical_flow.problem import FlowProblem, Solution
from tomoflow.methods.optical_flow.search import search
from tomoflow.result import Callback, History, SequenceResult
from tomoflow.runtime import checks
from tomoflow.runtime.catalogue import FLOWS, SCHEMES
from tomoflow.runtime.checks import Array
from tomoflow.solvers import Descent

# The paper's section 4.1.
PUBLISHED = {
    "l1": {"image_weight": 0.1, "flow_weight": 0.2, "coupling": 0.5},
    "l2": {"image_weight": 0.1, "flow_weight": 0.1, "coupling": 8.0},
}
ALTERNATIONS, INNER_ITERATIONS, WARPS = 10, 1000, 3
INNER_TOLERANCE, OUTER_TOLERANCE = 2e-3, 1e-2


@torch.no_grad()
def optical_flow(
    scan: Scan,
    steps: int | Array | None = None,
    *,
    fidelity: str = "l1",
    scheme: str = "joint",
    flow: str | None = None,
    image_weight: float | None = None,
    flow_weight: float | None = None,
    coupling: float | None = None,
    source: bool = False,
    continuity: bool = False,
    samples: int = 0,
    iterations: int | None = None,
    descent: Descent | None = None,
    callback: Callback = None,
) -> SequenceResult:
    """Finds a frame for each time step and the flow between them, from as little as one view per step.

    The steps are the scan's distinct times, unless `steps` cuts it into so many, or lists their times.
    The 'joint' scheme moves frames and flow together, and tries each kind of `flow` on views that it
    leaves out: 'zero', 'rigid', 'steady', 'smooth' or 'free'. The 'published' one alternates.

    The weights are the paper's α, β and γ, for lengths in voxels and an image that peaks near 1; see
    `losses.OpticalFlow`. `source` lets material appear in a few places, and `continuity` conserves mass
    instead of brightness. With `samples`, it solves so many times more on perturbed data, for the result's
    `spread`. `iterations` are per level of the joint scheme, and alternations of the published one.
    A `descent` minimises either scheme's objective by gradient steps instead.
    """
    checks.one_of(scheme, SCHEMES, "scheme")
    if flow is not None:
        checks.one_of(flow, FLOWS if scheme == "joint" else ("zero", "free"), f"the {scheme} scheme's flow")
    if checks.count(samples, "samples", 0) == 1:
        raise ValueError("a spread needs at least 2 samples; pass more, or 0 for none")
    iterations = None if iterations is None else checks.count(iterations, "iterations")
    gradient_scheme = described(descent)
    weights = {"image_weight": image_weight, "flow_weight": flow_weight, "coupling": coupling}
    given = {name: checks.positive(value, name) for name, value in weights.items() if value is not None}
    problem = FlowProblem.of(scan, steps, fidelity, given, source, continuity, descent, History(callback))

    solve = search if scheme == "joint" else alternate if descent is None else _descend
    found, spread = solve(problem, flow, iterations), None
    if samples:
        generator, noise = torch.Generator().manual_seed(0), misfit_scale(scan.projections, share=scan.share)
        mean, squares = torch.zeros_like(found.estimate.frames), torch.zeros_like(found.estimate.frames)
        for _ in range(samples):
            draw = torch.randn(scan.geometry.projection_shape, generator=generator)[scan.share.own].to(
                scan.projections
            )
            perturbed = scan.but(scan.projections + noise * draw)
            again = solve(replace(problem, scan=perturbed, history=History(callback)), flow, iterations)
            departure = (again.estimate.frames - found.estimate.frames) / problem.scale
            mean, squares = mean + departure / samples, squares + departure.square()
        spread = problem.scale * ((squares - samples * mean.square()).clamp(min=0) / (samples - 1)).sqrt()

    settings = {"scheme": scheme, "fidelity": fidelity, "flow": found.flow, "continuity": continuity}
    return replace(
        problem.result(scan, found.estimate),
        spread=spread,
        converged=found.converged,
        history=problem.history.entries,
        settings=settings | {name: getattr(found.objective, name) for name in weights} | gradient_scheme,
        diagnostics={"noise": problem.noise, "scale": problem.scale},
        notes=(*scan.notes, *found.notes),
    )


def alternate(problem: FlowProblem, flow: str | None, alternations: int | None) -> Solution:
    """Algorithm 1."""
    weights, alternations = PUBLISHED[problem.fidelity], alternations or ALTERNATIONS
    objective = problem.objective(1, **weights)
    estimate = problem.start(torch.zeros_like(problem.still))

    def alternated(before: Estimate, done: int) -> Estimate:
        found = _converged(Scheme(objective, before, None))
        if flow != "zero":
            found = _coarse_to_fine(problem, found) if done == 1 else found
            found = _converged(Scheme(objective, found, Course.free(len(found.flow)), hold_frames=True))
        problem.record("optical flow", done / alternations, objective, found, step=found.change(before))
        return found

    for done in range(1, alternations + 1):
        estimate = problem.remembered(
            f"alternation on a {flow} flow", estimate, partial(alternated, estimate, done)
        )
        if settled := problem.history.entries[-1]["step"] < OUTER_TOLERANCE:
            break
    return Solution(estimate, objective, flow or "free", settled)


def _descend(problem: FlowProblem, flow: str | None, _iterations: int | None) -> Solution:
    """Algorithm 1's objective by the gradient scheme, from coarse to fine."""
    estimate, factors = problem.start(problem.still), problem.pyramid()
    course = None if flow == "zero" else Course.free(len(estimate.flow))
    for level, factor in enumerate(factors):
        objective = problem.objective(factor, **PUBLISHED[problem.fidelity])
        span, start = (level / len(factors), (level + 1) / len(factors)), estimate.on(objective.scan.grid)
        estimate = problem.descend("optical flow", span, objective, start, course)
    return Solution(
        estimate, objective, flow or "free", problem.history.entries[-1]["step"] < OUTER_TOLERANCE
    )


def _coarse_to_fine(problem: FlowProblem, estimate: Estimate) -> Estimate:
    """A start for the flow: scheme (23) on a pyramid, with the frames warped by the flow so far."""
    course, found = Course.free(len(estimate.flow)), estimate
    for factor in problem.pyramid():
        objective = problem.objective(factor, warping=True, **PUBLISHED[problem.fidelity])
        grid = objective.scan.grid
        scheme = Scheme(
            objective, replace(estimate.on(grid), flow=found.on(grid).flow), course, hold_frames=True
        )
        for _ in range(WARPS):
            found = _converged(scheme)
            scheme.linearise()
    return found


def _converged(scheme: Scheme) -> Estimate:
    for _ in scheme.run(INNER_ITERATIONS, INNER_TOLERANCE):
        pass
    return scheme.estimate
