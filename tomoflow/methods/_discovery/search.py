"""Grows a model of the motion step by step, and prunes it, keeping only what predicts left-out views."""

import math
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from tomoflow.methods import _axis
from tomoflow.methods._discovery.hypothesis import Hypothesis
from tomoflow.methods._discovery.judge import Judge, Trial
from tomoflow.methods._discovery.steps import Scout, Steps
from tomoflow.motion import Motion
from tomoflow.motion.named import Name
from tomoflow.scan import Scan

Tie: TypeAlias = tuple[Motion, Motion]

MOST_GROWTH = 8  # Accepted steps on one level.
MARGIN = 1.02  # Of a step. Any trial gains a little, just by iterating on.
DECISIVE = 0.4  # A step that leaves this share of the error is taken without a look at the others.
WORSE, FAR_WORSE = 1.2, 2.0  # By which a larger, or a smaller, model raises the error and is given up.
FAR_ABOVE_NOISE, DISTRUST = 5, 0.2
DRIFT_KNOTS = 6  # To begin with.


@dataclass
class Search:
    """On one level."""

    judge: Judge
    axis_is_known: bool
    hopeless: set[str]
    """Steps that a coarser level has settled. This level adds to them."""
    trials: list[Trial] = field(default_factory=list)
    _scout: Scout | None = None

    def tried(self, hypothesis: Hypothesis, start: Trial | None) -> Trial:
        self.trials.append(self.judge.tried(hypothesis, start))
        return self.trials[-1]

    def scout(self, trial: Trial) -> Scout:
        if self._scout is None or self._scout.trial is not trial:
            self._scout = Scout(self.judge, trial, self.axis_is_known)
        return self._scout

    def still(self, scan: Scan, start: Trial | None) -> Trial:
        """With the axis as stated, which is the level's first trial, or else free if that pays."""
        stated = self.tried(Hypothesis(scan), start)
        if self.axis_is_known:
            return stated
        axis = None if start is None else start.hypothesis.axis
        free = self.tried(
            Hypothesis(scan, axis=_axis.axis_model(scan).start[0] if axis is None else axis), start
        )
        return free if free.score < stated.score else stated

    def drifting(self, still: Trial) -> Trial:
        """A shift along a spline, with as many knots as pay."""
        now = still.hypothesis.extended(Name("spline", DRIFT_KNOTS))
        if now.axis is None and not self.axis_is_known:
            now = replace(now, axis=_axis.nominal(now.scan))
        return self.improved(self.tried(now, still))

    def improved(self, best: Trial, ceiling: float = math.inf) -> Trial:
        """Takes the step that pays best, again and again, up to a `ceiling` on the handicap."""
        failed: dict[str, float] = {}
        for _ in range(MOST_GROWTH):
            scout, worse = self.scout(best), set[str]()
            paying = self._paying(scout.likely(self.hopeless), best, ceiling, failed, worse)
            paying = paying or self._paying(scout.long_shots(self.hopeless), best, ceiling, failed, worse)
            if not paying:
                self.hopeless |= worse if best.hypothesis.names else set()
                break
            best = min(paying, key=lambda trial: trial.score)
        return best

    def simplified(self, best: Trial) -> Trial:
        failed: set[str] = set()
        while True:
            for step, hypothesis in self.scout(best).smaller():
                if (step := f"smaller: {step}") in failed | self.hopeless:
                    continue
                failed.add(step)
                if (trial := self.tried(hypothesis, best)).score < best.score:
                    best = trial
                    break
                self.hopeless |= {step} if trial.error > FAR_WORSE * best.error else set()
            else:
                return best

    def errors(self, best: Trial) -> dict[str, float]:
        """Of a still sample, the best trial, and the best one with more freedom."""
        now = best.hypothesis
        still = [trial for trial in self.trials if not trial.hypothesis.names]
        still = still or [self.judge.tried(Hypothesis(now.scan, axis=now.axis), best, 2)]
        simplest = min(still, key=lambda trial: trial.score)
        errors = {
            "a still sample"
            + " about a shifted axis" * (simplest.hypothesis.axis is not None): simplest.error
        }
        if now.names:
            errors["this smooth motion"] = best.error
        moving = [trial for trial in self.trials if trial.hypothesis.names]
        if freer := [trial.error for trial in moving if trial.hypothesis.handicap > now.handicap]:
            errors["a freer one" if now.names else "a smooth motion"] = min(freer)
        return errors

    def ties(self, best: Trial) -> dict[str, Tie | None]:
        """For each course in time that was tried: the best motion and it, if it predicts as well."""
        found: dict[str, Tie | None] = {}
        for trial in sorted(self.trials, key=lambda trial: -trial.error):
            other = trial.hypothesis
            course = f"{sorted(name.kind for name in other.names)} {len(other.law)} {other.axis is None}"
            found[course] = (
                (best.hypothesis.motion, other.motion) if trial.error < MARGIN * best.error else None
            )
        return found

    def _margin(self, trial: Trial, best: Trial) -> float:
        """Any new law absorbs a part of a large error, such as beam hardening's. A true one removes most."""
        unexplained = max(trial.error / self.judge.expected / FAR_ABOVE_NOISE, 1)
        return MARGIN * unexplained ** (DISTRUST * (trial.hypothesis.names != best.hypothesis.names))

    def _paying(
        self, steps: Steps, best: Trial, ceiling: float, failed: dict[str, float], worse: set[str]
    ) -> list[Trial]:
        """A step that fails is noted, and waits until the error has halved."""
        paying: list[Trial] = []
        for step, hypothesis in steps:
            if (
                step in self.hopeless
                or best.error > failed.get(step, math.inf) / 2
                or hypothesis.handicap > ceiling
            ):
                continue
            trial = self.tried(hypothesis, best)
            if trial.score * self._margin(trial, best) > best.score:
                failed[step] = best.error
                worse |= {step} if trial.error > WORSE * best.error else set()
                continue
            paying.append(trial)
            if trial.error < DECISIVE * best.error and (best.hypothesis.names or len(paying) > 1):
                break
        return paying
