"""The one fit, from coarse levels to fine.

On each level it goes in rounds. A round

1. reads the noise model off the residual (`noise.py`);
2. proposes new laws of time and local refinements (`proposals.py`), and lists the blocks (`blocks.py`);
3. finds what the scan says about each block once the image is free to answer (`elimination.py`);
4. takes Gauss-Newton steps, each of which fits the image (`image_step.py`), and then sets every block's
   variance (`variances.py`) and its values (`slow_step.py`).

A block that the scan does not need gets the variance zero, so a still scan comes out still.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tomoflow.estimation.blocks import holding, motion_blocks, only_fast_if_unused, scanner_blocks
from tomoflow.estimation.model.level import Level, Problem
from tomoflow.estimation.model.unknowns import Tables, Unknowns
from tomoflow.estimation.proposals import with_proposals
from tomoflow.estimation.steps.elimination import Elimination, eliminate
from tomoflow.estimation.steps.image_step import Solved, solve_image
from tomoflow.estimation.steps.slow_step import Step, slow_step
from tomoflow.estimation.steps.variances import CLEAR, complexity
from tomoflow.estimation.tuning import NEGLIGIBLE, SETTLED
from tomoflow.estimation.uncertainty import drawn_errors
from tomoflow.operators.resampling import resampled
from tomoflow.result import History, interim
from tomoflow.result.result import relative_norm
from tomoflow.runtime.checkpoints import State, remembered

MOST_STEPS = 8  # In a round.

Report = Callable[[Unknowns, Tensor, float], None]
"""Takes the unknowns after a step, their residual, and the distance moved."""


@dataclass(frozen=True)
class Estimate:
    """Where the fit stands after a round."""

    unknowns: Unknowns
    variances: dict[str, float]
    """Of each block, by its name. It is empty before the first round."""
    last_step: float = 0.0
    """By how far it moved the sample and the stage."""
    complexity: float = 0.0
    """From `variances.complexity`."""
    errors: Tensor | None = None
    """From `uncertainty.drawn_errors`."""

    def as_state(self) -> State:
        return vars(self) | {"unknowns": vars(self.unknowns) | {"tables": self.unknowns.tables._asdict()}}

    @classmethod
    def of_state(cls, state: State, like: Tensor) -> "Estimate":
        stored = state["unknowns"]
        unknowns = Unknowns(
            stored["image"].to(like),
            stored["laws"],
            stored["carriers"],
            Tables(**stored["tables"]),
            stored["conserve_mass"],
            tuple((law, node) for law, node in stored["bumps"]),
        )
        return cls(unknowns, state["variances"], state["last_step"], state["complexity"], state["errors"])


def fit(
    problem: Problem, start: Unknowns, rounds: dict[float, int], history: History
) -> tuple[Level, Estimate]:
    """The last level, and the estimate on it. `rounds` gives the most rounds for each factor of binning."""
    estimate = Estimate(start, {})
    for index, (factor, most_rounds) in enumerate(rounds.items()):
        level = Level(problem, factor)
        for number in range(most_rounds):
            before = estimate
            report = partial(_report, history, level, (index + number / most_rounds) / len(rounds))
            estimate = _kept(
                level, f"round {number}", history, partial(_round, level, before, number == 0, report)
            )
            travel = level.travel(before.unknowns, estimate.unknowns)
            if before.variances and travel < SETTLED * level.voxel:
                break
        if index == 0 and estimate.variances.get("affine, law 0"):
            estimate = _kept(level, "mass", history, partial(_likelier_about_mass, level, estimate, report))
    return level, estimate


def _kept(level: Level, name: str, history: History, work: Callable[[], Estimate]) -> Estimate:
    """What the `work` gives, or what a checkpoint holds of it."""
    scan = level.problem.scan
    state = remembered(
        f"estimate at binning {level.factor:g}, {name}",
        f"{sorted(level.problem.faults)} on {scan.fingerprint}",
        scan.checksum,
        history.entries,
        lambda: work().as_state(),
    )
    return Estimate.of_state(state, scan.projections)


def _likelier_about_mass(level: Level, estimate: Estimate, report: Report) -> Estimate:
    """The estimate, or one in which the sample keeps its mass in place of its density, or the reverse.

    A stretch along the rays can stand in for the difference, and then no small step leads to the other.
    """
    flipped = replace(estimate.unknowns, conserve_mass=not estimate.unknowns.conserve_mass)
    other = replace(estimate, unknowns=flipped)
    # The first round takes what the flip has spoiled for noise.
    for _ in range(2):
        other = _round(level, other, False, report)
        if other.unknowns.conserve_mass != flipped.conserve_mass:
            return estimate
    noise = level.noise(level.residual(estimate.unknowns))

    def cost(candidate: Estimate) -> float:
        misfit = solve_image(level, _on_level(level, candidate.unknowns), noise).misfit()
        return misfit + candidate.complexity + CLEAR * candidate.unknowns.conserve_mass

    return min(estimate, other, key=cost)


def _round(level: Level, estimate: Estimate, is_first: bool, report: Report) -> Estimate:
    unknowns = _on_level(level, estimate.unknowns) if is_first else estimate.unknowns
    solved = solve_image(level, unknowns, level.noise(level.residual(unknowns)))
    noise = level.noise(solved.residual)

    blocks = scanner_blocks(level)
    unknowns = solved.unknowns
    if len(unknowns.laws):
        unknowns = with_proposals(level, solved, estimate.variances)
        blocks += motion_blocks(level, unknowns)
    blocks = holding(blocks, unknowns.tables, estimate.variances)
    if level.factor < level.problem.coarsest:
        blocks = [only_fast_if_unused(block) for block in blocks]
    unknowns = unknowns.with_blocks(blocks)
    if not any(block.slow for block in blocks):
        report(unknowns, solved.residual, 0.0)
        return Estimate(unknowns, {})
    elimination = eliminate(level, unknowns, blocks, noise)

    solved = solve_image(level, unknowns, noise, blocks, elimination.fast_curvatures)
    # A fast fault that is left in the residual would mislead the first step.
    blocks = slow_step(level, solved, elimination, None, reach=0).blocks
    woken = [new for old, new in zip(solved.blocks, blocks, strict=True) if new.variance and not old.variance]
    if any(block.has_fast_values for block in woken):
        unknowns = solved.unknowns.with_blocks(blocks)
        solved = solve_image(level, unknowns, noise, blocks, elimination.fast_curvatures)
    step, solved, distance = _descend(level, solved, elimination, report)
    variances = {block.name: block.variance for block in solved.blocks}
    errors = drawn_errors(level, solved, step) if len(unknowns.laws) else None
    return Estimate(solved.unknowns, variances, distance, complexity(solved.blocks, step.evidence), errors)


def _descend(
    level: Level, solved: Solved, elimination: Elimination, report: Report
) -> tuple[Step, Solved, float]:
    """Steps until they are negligible. Gives the last one, the best point, and the last distance moved."""
    reach = level.voxel  # The linear model holds about so far.
    conserve_mass = solved.unknowns.conserve_mass
    previous = None
    for _ in range(MOST_STEPS):
        step = slow_step(level, solved, elimination, previous, reach)
        tried = solve_image(
            level, step.unknowns, solved.system.noise, step.blocks, elimination.fast_curvatures
        )
        distance = level.travel(solved.unknowns, tried.unknowns)
        # The priors may cost a little misfit. More shows that the step has overshot.
        if tried.misfit() < 1.1 * solved.misfit():
            solved = tried
            previous = step
        else:
            reach = min(reach, distance) / 4
            previous = None
        report(solved.unknowns, solved.residual, distance)
        # The elimination holds only for the treatment of mass under which it was made.
        if distance < NEGLIGIBLE * level.voxel / 2 or solved.unknowns.conserve_mass != conserve_mass:
            break
    return step, solved, distance


def _on_level(level: Level, unknowns: Unknowns) -> Unknowns:
    """From any other level, with the image sharpened. Against a blurred one the motion would go astray."""
    grid = level.scan.grid
    image = resampled(unknowns.image, grid.divided(unknowns.image.shape), grid)
    rings = unknowns.tables.rings
    if rings.numel() != level.scan.projections[0].numel():
        rings = rings.new_zeros(1, level.scan.projections[0].numel())
    unknowns = replace(unknowns, image=image, tables=unknowns.tables._replace(rings=rings))
    # The residual still holds the detail that this level adds, which must not be taken for noise.
    pure_noise = level.noise(torch.zeros_like(level.scan.projections))
    return solve_image(level, unknowns, pure_noise).unknowns


def _report(
    history: History, level: Level, fraction: float, unknowns: Unknowns, residual: Tensor, step: float
) -> None:
    relative = relative_norm(level.scan.masked(residual), level.scan.projections)
    history.record(
        "estimate",
        fraction,
        interim(level.scan, unknowns.image),
        binning=level.factor,
        residual=relative,
        step=step,
    )
