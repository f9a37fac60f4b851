"""What a residual says about time, with the image held: which law to try next, and how to tune one."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.grid import along
from tomoflow.losses import MotionART
from tomoflow.methods._discovery.evidence import Evidence, solved
from tomoflow.methods._discovery.hypothesis import MOST_RETUNING, Hypothesis, joined
from tomoflow.methods._discovery.spaces import MESH, Material, is_flat
from tomoflow.motion.named import Name, span

FEWEST_CYCLES, MOST_CYCLES, TIMES_PER_CYCLE, CYCLES_STEP = 1.5, 50, 5, 0.1
KNOTS, TIMES_PER_KNOT = (4, 6, 9, 13, 19, 27, 39), 3
UNKNOWN_COST = 0.004  # The share of the residual that each unknown of a law must remove.
MOST_HARMONICS, SLOW_DEGREE, PHASES = 4, 3, 16
MOST_JUMPS, JUMP_REACH = (
    150,
    0.025,
)  # Times that are tried for one, and the share of the scan that it may move.


def polynomials(hypothesis: Hypothesis, material: Material) -> tuple[Hypothesis, Tensor]:
    """The hypothesis on nodes, and in that basis the fields of up to second degree, the shifts first."""
    hypothesis = hypothesis if hypothesis.space.nodes else hypothesis.in_space(MESH, material)
    grid, first = material.points, int(is_flat(material.grid))
    x = [torch.ones(grid.shape).double(), *(2 * grid.points() / max(grid.extent))[first:]]
    directions = torch.eye(grid.ndim).double()[first:].view(-1, grid.ndim, *[1] * grid.ndim)
    fields = torch.cat([directions * a * b for a, b in itertools.combinations_with_replacement(x, 2)])
    return hypothesis, material.fitted(hypothesis.basis, fields)


def sudden_or_periodic(evidence: Evidence, hypothesis: Hypothesis) -> list[tuple[float, Name]]:
    """The two waves and two jumps that would gain most with fields of their own, the best first."""
    known = _known(hypothesis, evidence.times)
    return _events(evidence.times, hypothesis.scan.times, lambda functions: evidence.beyond(functions, known))


def phase(evidence: Evidence, hypothesis: Hypothesis, wave: Name) -> Tensor:
    """The mixture of a wave's two functions that would gain most with one field."""
    angles = torch.arange(PHASES, dtype=torch.float64) * math.pi / PHASES
    mixtures = torch.stack([angles.cos(), angles.sin()], 1)[..., None]
    functions = wave.law(hypothesis.scan.times)(evidence.times) @ mixtures
    return mixtures[evidence.beyond(functions, _known(hypothesis, evidence.times)).argmax()]


def _known(hypothesis: Hypothesis, times: Tensor) -> Tensor:
    """The laws, and slow functions: the image takes up part of any motion, and leaves slow patterns."""
    start, duration = span(hypothesis.scan.times)
    return torch.cat(
        [hypothesis.law(times), ((times - start) / duration - 0.5)[:, None] ** torch.arange(SLOW_DEGREE + 1)],
        1,
    )


def nearest_event(values: Tensor, times: Tensor) -> Name | None:
    """The wave or jump that most of a learned law's `values` at the scan's `times` amount to."""
    start, duration = span(times)
    slow = ((times - start) / duration)[:, None] ** torch.arange(3)
    rest = values - slow @ (torch.linalg.pinv(slow) @ values)
    if rest.var() < 0.03 * values.var():
        return None
    evidence = Evidence(times, torch.ones_like(rest)[:, None, None], rest[:, None], float(rest @ rest))
    events = _events(times, times, lambda functions: evidence.beyond(functions, slow))
    return events[0][1] if events and events[0][0] > 0.5 else None


def _events(times: Tensor, everyone: Tensor, gain: Callable[[Tensor], Tensor]) -> list[tuple[float, Name]]:
    (start, duration), distinct, found = span(everyone), times.unique(), []
    edges = (distinct[2:-1] + distinct[1:-2])[:: math.ceil(len(distinct) / MOST_JUMPS)] / 2
    if len(edges):
        gains = gain((times > edges[:, None]).double()[..., None])
        for _ in range(2):  # A jump leaves a ghost half a turn away.
            found.append((float(gains.max()), _jump(everyone, time := float(edges[gains.argmax()]))))
            gains = gains * ((edges - time).abs() > 0.1 * duration)
    if (most := min(len(distinct) / TIMES_PER_CYCLE, MOST_CYCLES)) > FEWEST_CYCLES:
        cycles = torch.arange(FEWEST_CYCLES, most, CYCLES_STEP, dtype=torch.float64)
        phases = 2 * math.pi * cycles[:, None] * (times - start) / duration
        gains = torch.stack([gain((phases + math.pi * k / 4).cos()[..., None]) for k in range(4)]).amax(0)
        for _ in range(2):  # The rotation gives a wave side bands.
            found.append((float(gains.max()), Name("wave", round(best := float(cycles[gains.argmax()]), 4))))
            gains = gains * ((cycles - best).abs() > 0.65)
    return sorted(found, key=lambda pair: -pair[0])


def richer(evidence: Evidence, hypothesis: Hypothesis) -> tuple[float, Name] | None:
    """The finer spline or further harmonics by which the evidence's fields gain most, and that gain."""
    times, names = hypothesis.scan.times, hypothesis.names
    finest = max((name.value for name in names if name.kind == "spline"), default=0)
    distinct = len(evidence.times.unique())
    options = [Name("spline", knots) for knots in KNOTS if finest < knots <= distinct / TIMES_PER_KNOT]
    options += [
        replace(name, harmonics=count)
        for name in names
        for count in range(name.harmonics + 1, MOST_HARMONICS + 1)
        if name.kind == "wave" and count * name.value < distinct / 3
    ]
    scored = []
    for option in options:
        functions = torch.cat([name.law(times)(evidence.times) for name in joined(names, option)], 1)
        gain = float(evidence.gains((functions - functions.mean(0))[None]))
        price = UNKNOWN_COST * evidence.pulls.shape[1] * (functions.shape[1] - len(hypothesis.named))
        scored.append((math.log(max(1 - gain, 1e-3)) + price, gain, option))
    return min(scored, key=lambda entry: entry[0])[1:] if scored else None


def retuned(
    hypothesis: Hypothesis, objective: MotionART, image: Tensor, views: Tensor, kept: Tensor
) -> Hypothesis:
    """With each wave's frequency and each jump's time moved to where they fit this image best."""
    for index, name in enumerate(hypothesis.names):
        if name.kind == "jump":
            hypothesis = _retimed(hypothesis, index, objective, image, views)
    waves = [index for index, name in enumerate(hypothesis.names) if name.kind == "wave"]
    if not waves or hypothesis.mixing is not None:  # Learned laws tune their waves as they are fitted.
        return hypothesis
    residual = _residual(hypothesis, objective, image, views)
    evidence = Evidence.of(hypothesis, None, residual, objective, image, views).within(kept, slice(None))
    # One Gauss-Newton step in the frequencies, with the mixing of all fields free, as the phases then are.
    present, named = hypothesis.law(evidence.times), hypothesis.named(evidence.times)
    slopes = [hypothesis.slope(index, evidence.times) for index in waves]
    free = torch.kron(
        torch.cat([named, torch.ones_like(named[:, :1])], 1)[:, None],
        torch.eye(len(present.T)).double()[None],
    )
    design = torch.cat([torch.stack(slopes, -1), free], -1)
    normal, pull = (
        (design.mT @ evidence.grams @ design).sum(0),
        (design * evidence.pulls[..., None]).sum((0, 1)),
    )
    names = list(hypothesis.names)
    for index, step in zip(
        waves, solved(normal, pull).clamp(-MOST_RETUNING, MOST_RETUNING).tolist(), strict=False
    ):
        names[index] = replace(
            names[index], value=round(max(names[index].value + step, FEWEST_CYCLES / 2), 4)
        )
    return hypothesis.renamed(tuple(names))


def _retimed(
    hypothesis: Hypothesis, index: int, objective: MotionART, image: Tensor, views: Tensor
) -> Hypothesis:
    """Each view is compared with both states. A left-out one takes part, since no other knows its side."""
    everyone = hypothesis.scan.times.unique()
    early, late = (
        hypothesis.with_name(index, Name("jump", float(time))) for time in (everyone[1], everyone[-1])
    )
    times, order = hypothesis.scan.times[views].sort()
    before, after = (
        _residual(state, objective, image, views).flatten(1).double().square().sum(1).cpu()[order]
        for state in (late, early)
    )
    costs = (before - after).cumsum(0)[:-1].where(times.diff() > 0, torch.inf)
    distances = (times[:-1] - hypothesis.names[index].value).abs().where(times.diff() > 0, torch.inf)
    costs = costs.where(distances <= distances.min() + JUMP_REACH * span(everyone)[1], torch.inf)
    last = int(costs.argmin())
    return hypothesis.with_name(index, _jump(everyone, float(times[last] + times[last + 1]) / 2))


def _jump(times: Tensor, time: float) -> Name:
    """Midway between the scan's times that lie around it, in few digits."""
    before, after = float(times[times < time].max()), float(times[times >= time].min())
    return Name("jump", round((before + after) / 2, 1 - math.floor(math.log10(after - before))))


def _residual(hypothesis: Hypothesis, objective: MotionART, image: Tensor, views: Tensor) -> Tensor:
    model, values = hypothesis.unknowns()
    return objective.measured - along(
        model[views].operator(objective.rays, values, image)(image), objective.blurs
    )
