"""The steps from a trial to a larger model, or to a smaller one. Each is remembered by its name."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from tomoflow.methods import _axis
from tomoflow.methods._discovery import scouting
from tomoflow.methods._discovery.evidence import Evidence
from tomoflow.methods._discovery.hypothesis import Hypothesis, is_drift, is_slow, joined
from tomoflow.methods._discovery.judge import Judge, Trial
from tomoflow.methods._discovery.spaces import AFFINE, LADDER, MESH, RIGID, SHIFT, Space, is_flat
from tomoflow.motion.named import Name

Steps: TypeAlias = Iterator[tuple[str, Hypothesis]]

LINEAR = Name("linear")
MOST_LAWS, MOST_LEARNED = 6, 3
VOXELS_PER_CELL = 6  # Of a level, for it to judge a basis.
PROMISING, DOMINANT = 0.06, 0.35  # Shares of the squared residual that scouting may promise.
SUSPECT = 1.6  # Times the noise's error, above which long shots are tried.
NEAR = 0.35  # About the share of the motion that a smaller model may miss, to be tried.
STEADY_MASS = 0.001
PLAIN_OFFSET = 0.035  # Of the grid. No motion passes for an axis that is so far off.


@dataclass
class Scout:
    judge: Judge
    trial: Trial
    axis_is_known: bool

    def shakes(self) -> bool:
        """Whether a shift of each view would explain much of the residual."""
        grid = self.judge.scan.grid
        shifts = self._polynomials.within(slice(None), slice(grid.ndim - is_flat(self.trial.material.grid)))
        steps = torch.linalg.pinv(shifts.grams, rtol=0.01, hermitian=True) @ shifts.pulls[..., None]
        return float((steps[..., 0] * shifts.pulls).sum()) > DOMINANT * shifts.total

    def likely(self, hopeless: Set[str]) -> Steps:
        now = self.trial.hypothesis
        if is_drift(now):
            most = len(self.judge.scan.times.unique()) / scouting.TIMES_PER_KNOT
            for knots in [knots for knots in scouting.KNOTS if now.names[0].value < knots <= most][:1]:
                yield f"{knots} knots", now.extended(Name("spline", knots))
            return
        if not now.names:
            # A slow wave can stand in for part of any slow motion, so it waits until a curve can compete.
            yield from self._named([LINEAR, *(name for name in self._events if not is_slow(name))], AFFINE)
            return
        yield from self._named(self._events[:3] + [LINEAR] * (not self._has_slow_law), AFFINE)
        yield from self._finer(hopeless, 0)
        yield from self._learned()
        if now.axis is None and not self.axis_is_known:
            yield "axis", replace(now, axis=_axis.nominal(now.scan))
        if now.conserve_mass or (now.space not in (SHIFT, RIGID) and self._mass_is_steadier()):
            yield "mass", replace(now, conserve_mass=not now.conserve_mass)

    def long_shots(self, hopeless: Set[str]) -> Steps:
        """For when no likely step pays."""
        now = self.trial.hypothesis
        if not now.names:
            yield from self._named(list(filter(is_slow, self._events)), AFFINE)
            local = [LINEAR, *(name for name in self._events if not is_slow(name))][:2]
            yield from ((f"local {step}", hypothesis) for step, hypothesis in self._named(local, MESH))
        elif self.trial.error < SUSPECT * self.judge.expected:
            return
        elif is_drift(now):
            yield from [("turn", now.in_space(RIGID, self.trial.material))] * (now.space == SHIFT)
        else:
            yield from self._finer(hopeless, 1)
            if now.mixing is not None and len(now.law) < min(len(now.named), MOST_LEARNED):
                yield "further mode", now.with_further_law()
            elif self._has_slow_law and len(now.law) < MOST_LEARNED:
                yield "second mode", self._at_least(AFFINE).extended(Name("spline", 3))

    def smaller(self) -> Steps:
        now, material = self.trial.hypothesis, self.trial.material
        if now.axis is not None and abs(now.axis[0]) < PLAIN_OFFSET * max(now.scan.grid.extent):
            yield "axis", replace(now, axis=None)
        if not now.names:
            return
        if now.conserve_mass:
            yield "mass", replace(now, conserve_mass=False)
        (modes, sizes), plain = now.modes(material), now.unlearned()
        rest, times = tuple(name for name in now.names if name.kind != "spline"), self.judge.scan.times
        curvy = any(name.kind == "spline" and name.value > scouting.KNOTS[0] for name in now.names)
        if curvy and (event := scouting.nearest_event(modes.law(times)[:, 0], times)):
            event = replace(event, harmonics=1 + (event.kind == "wave"))
            steady = plain.renamed((*joined(rest, event), LINEAR))
            if self._missed(steady) < 2 * NEAR:
                yield f"{event.kind} alone", plain.renamed(joined(rest, event))
                yield f"{event.kind} and linear", steady

        fewer = {
            f"without {name.kind} {name.value:.1f}": now.renamed(
                tuple(other for other in now.names if other != name)
            )
            for name in now.names * (len(now.names) > 1)
        }
        if rest != now.names:
            fewer["linear"] = plain.renamed((*rest, LINEAR))
        ranked = sorted((self._missed(other), step) for step, other in fewer.items())
        yield from ((step, fewer[step]) for missed, step in ranked if missed < 1.5 * NEAR)
        for space in LADDER[: min(LADDER.index(now.space), LADDER.index(MESH))]:
            if self._missed(other := now.in_space(space, material)) < NEAR / 2:
                yield str(space), other
        for count in range(1, len(now.law)):
            if sizes[count] < NEAR * sizes[0] and (other := modes.truncated(count)).handicap < now.handicap:
                yield f"{count} modes", other

    @cached_property
    def _residual(self) -> Tensor:
        return self.judge.residual(*self.trial.hypothesis.unknowns(), self.trial.image)

    def _evidence(self, hypothesis: Hypothesis, extra: Tensor | None) -> Evidence:
        """In the views that were fitted, beside what no model could explain."""
        judge, kept = self.judge, ~self.judge.left_out
        found = Evidence.of(
            hypothesis, extra, self._residual, judge.objective(hypothesis), self.trial.image, judge.views
        )
        residual = self._residual[kept].double()
        total = float(residual.square().sum()) + judge.floor * residual.numel()
        return replace(found.within(kept, slice(None)), total=total)

    @cached_property
    def _polynomials(self) -> Evidence:
        on_nodes, fields = scouting.polynomials(self.trial.hypothesis, self.trial.material)
        return self._evidence(on_nodes, fields).within(slice(None), slice(len(on_nodes.law), None))

    @cached_property
    def _events(self) -> list[Name]:
        if len(self.trial.hypothesis.law) >= MOST_LAWS:
            return []
        events = scouting.sudden_or_periodic(self._polynomials, self.trial.hypothesis)
        # Against a blurred image, scouting sees only a small part of what an event would gain.
        least = PROMISING * min(max(3 * self.judge.expected / self.trial.error, 0.2), 1)
        return [name for gain, name in events if gain > max(least, events[0][0] / 2)]

    @property
    def _has_slow_law(self) -> bool:
        return any(name.kind in ("linear", "spline") for name in self.trial.hypothesis.names)

    def _at_least(self, space: Space) -> Hypothesis:
        """A sample whose mass is plainly steady starts out keeping it."""
        now = self.trial.hypothesis
        found = now.in_space(max(now.space, space, key=LADDER.index), self.trial.material)
        return found if now.names else replace(found, conserve_mass=self._mass_is_steady())

    def _named(self, names: list[Name], space: Space) -> Steps:
        """A wave gets one field, at the phase that promises most. A second comes only as a further mode."""
        for name in names:
            phase = (
                scouting.phase(self._polynomials, self.trial.hypothesis, name)
                if name.kind == "wave"
                else None
            )
            step = name.kind if name == LINEAR else f"{name.kind} {name.value:.1f}"
            yield step, self._at_least(space).extended(name, phase)

    def _finer(self, hopeless: Set[str], skipped: int) -> Steps:
        now, size = self.trial.hypothesis, max(self.judge.scan.grid.shape)
        spaces = LADDER[max(LADDER.index(now.space) + 1, LADDER.index(AFFINE)) :]
        judged = [space for space in spaces if (space.nodes - 1) * VOXELS_PER_CELL <= size]
        for space in [space for space in judged if str(space) not in hopeless][skipped : skipped + 1]:
            yield str(space), now.in_space(space, self.trial.material)

    def _learned(self) -> Steps:
        """The main fields, under laws of a richer shape."""
        now = self.trial.hypothesis
        modes, sizes = now.modes(self.trial.material)
        modes = modes.truncated(min(int((sizes > 0.1 * sizes[0]).sum()), MOST_LEARNED) or 1)
        # The image takes up most of a slow law's error, so the first curve is tried without a promise.
        if LINEAR in now.names:
            yield "curve", modes.renamed(joined(now.names, Name("spline", scouting.KNOTS[0])))
        if found := scouting.richer(self._evidence(modes, None), now):
            gain, name = found
            if gain > (DOMINANT if LINEAR in now.names and name.kind == "spline" else PROMISING / 2):
                yield f"learned {name.kind}", modes.renamed(joined(now.names, name))

    def _mass_is_steady(self) -> bool:
        """Whether the views' sums are a still sample's."""
        measured, missed = (values.flatten(1) for values in (self.judge.scan.projections, self._residual))
        allowed = 1.5 * self.judge.noise * measured.shape[1] ** 0.5 + STEADY_MASS * float(
            measured.sum(1).mean()
        )
        return bool(missed.sum(1).std() < allowed)

    def _mass_is_steadier(self) -> bool:
        """Whether much of the change in the views' sums is the trial's own error."""
        measured, missed = (
            values.flatten(1).sum(1) for values in (self.judge.scan.projections, self._residual)
        )
        return bool(missed.std() > measured.std() / 2)

    def _missed(self, other: Hypothesis) -> float:
        """The share of the trial's motion, about its mean, that another lacks."""

        def course(hypothesis: Hypothesis) -> Tensor:
            values, material = hypothesis.law(self.judge.scan.times[::3]), self.trial.material
            fields = material.weighted(material.fields(hypothesis.basis, hypothesis.coefficients))
            return (values - values.mean(0)) @ fields

        own = course(self.trial.hypothesis)
        return float((course(other) - own).norm() / own.norm().clamp(min=1e-300))
