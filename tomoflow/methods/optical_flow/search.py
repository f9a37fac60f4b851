"""The default scheme of `optical_flow`: joint steps from coarse to fine, on the flow that predicts best."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tomoflow.data.protocols import GOLDEN
from tomoflow.data.scan import nearest
from tomoflow.losses import OpticalFlow
from tomoflow.methods.optical_flow.primal_dual import STRIDE, Course, Estimate, Scheme
from tomoflow.methods.optical_flow.problem import FlowProblem, Solution
from tomoflow.methods.optical_flow.rigid import flow_of, rigid_motion
from tomoflow.motion import Motion, laws
from tomoflow.result.result import relative_norm

# The factor by which a kind must predict better than a steady flow. A few views judge only roughly.
HANDICAPS = {"zero": 1.3, "steady": 1.0, "smooth": 1.25, "free": 1.4}
HELD = ("zero", "rigid")
# Where a flow explains the change, frames are tied tightly along it. Elsewhere they must be free to
# change. Without its rounding, the flow would swing to and fro where there is no material.
TIGHT = {"image_weight": 0.1, "flow_weight": 0.02, "coupling": 1.4, "flow_rounding": 0.05}
LOOSE = {"image_weight": 0.02, "flow_weight": 0.02, "coupling": 1.4, "rounding": 0.04}
DATA_WEIGHT = 0.16  # Of a lone view whose noise is that of one voxel at the peak.
CROSSOVER = 0.7  # The misfit, in units of the noise, at which L2 pulls as hard as L1.
DEPARTURE_COST = 3.0  # Of the flow's variation in time, beside its steady part.
STEPS_PER_KNOT = 5
LEFT_OUT, FEWEST_VIEWS = 0.15, 12
JUDGED_SIZE = 22  # Voxels across the level on which flows are compared, at least.
ITERATIONS, FEWEST_ITERATIONS, AFFORDABLE_UPDATES = 300, 75, 6e7
TOLERANCE, SETTLED = 2e-3, 0.03


def search(problem: FlowProblem, kind: str | None, iterations: int | None) -> Solution:
    factors, size = problem.pyramid(), max(problem.scan.grid.shape)
    judged = min(sum(size / factor < JUDGED_SIZE for factor in factors), len(factors) - 1)
    start, notes, chosen = problem.start(problem.still), [], kind is None
    if kind is None and len(problem.scan.times) >= FEWEST_VIEWS:
        errors, starts = _compare(problem, start, factors[: judged + 1], iterations)
        kind = min(errors, key=lambda kind: HANDICAPS[kind] * errors[kind])
        start, factors = starts[kind], factors[judged:]
        listed = ", ".join(f"{name} {error:.2%}" for name, error in errors.items())
        kind = "rigid" if kind == "zero" else kind
        notes.append(
            f"chose a {kind} flow; it is steady unless another kind predicts left-out views much better, "
            f"and the errors on binned data were: {listed}"
        )
    elif kind in ("smooth", "free") and len(factors) > 1:
        start = _descend(problem, "steady", start, factors[: judged + 1], iterations)[0]
        factors = factors[judged:]
    rigid = rigid_motion(problem, start, main_only=chosen) if kind == "rigid" else None
    return _descend(problem, kind or "steady", start, factors, iterations, rigid)._replace(notes=tuple(notes))


def _compare(
    problem: FlowProblem, start: Estimate, factors: Sequence[float], iterations: int | None
) -> tuple[dict[str, float], dict[str, Estimate]]:
    """Each kind's relative error on some views, and its estimate from the others."""
    scan = problem.scan
    left_out = (GOLDEN * scan.times.argsort(stable=True).argsort() + 0.5) % 1 < LEFT_OUT
    training = replace(problem, scan=scan[~left_out])
    found = {
        kind: _descend(training, kind, start, factors, iterations).estimate for kind in ("zero", "steady")
    }
    # With no more views per step than dimensions, a free flow has nothing to check it.
    checked = len(scan.times) > scan.grid.ndim * len(problem.frame_times)
    for kind in ("smooth", "free") if checked else ("smooth",):
        found[kind] = _descend(training, kind, found["steady"], factors[-1:], iterations).estimate

    judge = _objective(problem, "zero", factors[-1])
    (A, m), weights = judge.measurement(start.frames), judge.data_weight.to(start.frames)

    def error(estimate: Estimate) -> float:
        misfit = A(estimate.frames / problem.scale) - m
        held, share = left_out[scan.share.own], scan.share[left_out]
        return relative_norm((weights * misfit)[held], (weights * m)[held], share=share)

    return {kind: error(estimate) for kind, estimate in found.items()}, found


def _descend(
    problem: FlowProblem,
    kind: str,
    estimate: Estimate,
    factors: Sequence[float],
    iterations: int | None,
    rigid: Motion | None = None,
) -> Solution:
    course = None if kind in HELD else _course(kind, problem.frame_times)
    for level, factor in enumerate(factors):
        objective = _objective(problem, kind, factor)
        estimate = estimate.on(objective.scan.grid)
        if rigid is not None:
            estimate = replace(
                estimate, flow=flow_of(rigid, problem.frame_times, estimate.grid).to(estimate.flow)
            )
        span = level / len(factors), (level + 1) / len(factors)
        work = partial(_iterate, problem, f"{kind} flow", span, objective, estimate, course, iterations)
        estimate = problem.remembered(f"{kind} flow for {iterations}", estimate, work)
    return Solution(estimate, objective, kind, problem.history.entries[-1]["step"] < SETTLED)


def _iterate(
    problem: FlowProblem,
    stage: str,
    span: tuple[float, float],
    objective: OpticalFlow,
    start: Estimate,
    course: Course | None,
    iterations: int | None,
) -> Estimate:
    if problem.descent is not None:
        return problem.descend(stage, span, objective, start, course)
    affordable = min(max(AFFORDABLE_UPDATES / start.frames.numel(), FEWEST_ITERATIONS), ITERATIONS)
    most, scheme = iterations or STRIDE * round(affordable / STRIDE), Scheme(objective, start, course)
    for done, change in enumerate(scheme.run(most, TOLERANCE), start=1):
        fraction = span[0] + (span[1] - span[0]) * min(done * STRIDE / most, 1)
        problem.record(stage, fraction, objective, scheme.estimate, change)
    return scheme.estimate


def _objective(problem: FlowProblem, kind: str, factor: float) -> OpticalFlow:
    """A step's views share their weight as their noise adds up, and noisier views weigh less."""
    frames = nearest(problem.frame_times, problem.scan.times)
    noise = problem.noise / problem.scale / min(problem.scan.grid.voxel_size)
    weights = DATA_WEIGHT / (noise * frames.bincount()[frames]).sqrt()
    weights = weights if problem.fidelity == "l1" else weights / (CROSSOVER * noise)
    return problem.objective(factor, data_weight=weights, warping=True, **(LOOSE if kind in HELD else TIGHT))


def _course(kind: str, frame_times: Tensor) -> Course:
    """A steady velocity, plus departures from it that are linear between knots."""
    durations, middles = frame_times.diff(), (frame_times[1:] + frame_times[:-1]) / 2
    amplitudes = torch.ones_like(durations)[:, None]
    if kind != "steady" and len(middles) > 1:
        knots = len(middles) if kind == "free" else math.ceil((len(middles) - 1) / STEPS_PER_KNOT) + 1
        hats = laws.Samples(torch.linspace(0, len(middles) - 1, knots, dtype=torch.float64), torch.eye(knots))
        amplitudes = torch.cat([amplitudes, hats(torch.arange(len(middles)))], 1)
    costs = torch.tensor([1.0] + [DEPARTURE_COST] * (amplitudes.shape[1] - 1))
    return Course(amplitudes * (durations / durations.mean())[:, None], costs)
