"""The search from coarse to fine: which explanation of a scan predicts best."""

import math
from dataclasses import dataclass, field

from tomoflow.methods import _axis
from tomoflow.methods._discovery import rivals
from tomoflow.methods._discovery.hypothesis import is_drift
from tomoflow.methods._discovery.judge import Judge, Trial
from tomoflow.methods._discovery.search import Search, Tie
from tomoflow.methods._fit import spread_views, with_headroom
from tomoflow.methods._jitter import Jitter
from tomoflow.operators.resampling import halvings
from tomoflow.result import History
from tomoflow.scan import Scan

COARSEST = {2: 22, 3: 16}  # Voxels across the first level, at least.
MOST_VIEWS, FEWEST_VIEWS = {2: 360, 3: 100}, 10
MOST_SAMPLES = {2: 7e6, 3: 4e6}  # In one projection, on a level after the first.
HEADROOM = 0.08  # Of the grid's height, where the sample is cut off.
JITTER_HANDICAP, FLOW_HANDICAP = 1.35, 1.5
# Jitter is plain if it leaves this share of the error and is so many voxels rough. It must be a little rough.
PLAIN_JITTER, LEAST_ROUGHNESS = 0.3, 0.02
DRIFTING = 0.75  # The share of the error that jitter must leave, for a drift to be tried.
CONTENDING = 1.1  # A drift that scores within this factor of the best is tried on the next level too.
# A motion that leaves this share of the error, and moves so few voxels, may be any small fault of geometry.
SLIGHT_GAIN, SLIGHT_TRAVEL = 0.7, 0.3
EXPLAINED, UNEXPLAINED = 1.7, 2.5  # Times the error that the noise would give.
SETTLED_EARLY = {"axis", "curve", "mass", "linear", "second mode"}  # A third level adds little about these.


@dataclass
class Finding:
    kind: str
    """'motion', which may be none, 'jitter' or 'flow'."""
    best: Trial
    """Of the smooth motions."""
    judge: Judge
    errors: dict[str, float] = field(default_factory=dict)
    """Of each explanation, as a mean square in the last level's left-out views."""
    ties: list[Tie] = field(default_factory=list)
    shaken: rivals.Shaken | None = None


class Levels:
    def __init__(self, scan: Scan, axis_is_known: bool, history: History) -> None:
        self.scan, self.axis_is_known, self.history = scan, axis_is_known, history
        self.roomy = with_headroom(scan, HEADROOM * scan.grid.extent[0])
        self.views = spread_views(len(scan.times), MOST_VIEWS[dimensions(scan)])
        self.times = len(scan.times[self.views].unique())
        self.jitter = Jitter(scan) if self.times > 1 and len(self.views) >= FEWEST_VIEWS else None
        self.drift: Trial | None = None
        self.hopeless: set[str] = set()
        self.ties: dict[str, Tie | None] = {}

    def run(self) -> Finding:
        factors, best = self._levels(), None
        for index, factor in enumerate(factors):
            judge = Judge(self.roomy, self.views, factor, self.history, index / len(factors))
            search = Search(judge, self.axis_is_known, self.hopeless)
            if best is None or not best.hypothesis.names:
                best = search.still(self.scan, best)
            else:
                self.hopeless |= SETTLED_EARLY if index > 1 else set()
                best = search.tried(best.hypothesis, best)
            finding = self._level(search, best, index, index == len(factors) - 1)
            if finding.kind != "motion":
                break
            best = finding.best
        return finding

    def _level(self, search: Search, best: Trial, index: int, last: bool) -> Finding:
        judge, shaken = search.judge, None
        if self.jitter is None:
            return Finding("motion", best, judge)
        if index == 0 or search.scout(best).shakes():
            shaken = rivals.shaken(judge, self.jitter)
        plain = shaken and shaken.error < PLAIN_JITTER * best.error and shaken.roughness > PLAIN_JITTER
        if not plain:
            best = self._smooth(search, best, shaken, prune=index < 2)
        self.ties |= search.ties(best)
        finding = Finding(
            "motion", best, judge, search.errors(best), [*filter(None, self.ties.values())], shaken
        )

        if shaken:
            finding.errors["jitter"] = shaken.error
            if (
                (plain or last)
                and JITTER_HANDICAP * shaken.error < best.score
                and shaken.roughness > LEAST_ROUGHNESS
            ):
                finding.kind = "jitter"
        unexplained = (index == 1 or (index == 0 and last)) and best.error > UNEXPLAINED * judge.expected
        if finding.kind == "motion" and unexplained and (times := rivals.frame_times(self.scan)) is not None:
            error = finding.errors["optical flow"] = rivals.flow_error(judge, times)
            finding.kind = "flow" if FLOW_HANDICAP * error < best.score else "motion"
        return finding

    def _smooth(self, search: Search, best: Trial, shaken: rivals.Shaken | None, prune: bool) -> Trial:
        """The better of a free drift, and of a model that is grown from `best`."""
        first, still, drift = best, not best.hypothesis.names, self.drift
        if still and shaken and shaken.error < DRIFTING * best.error and self.times >= 2 * FEWEST_VIEWS:
            drift = search.drifting(best)
        elif drift:
            drift = (
                None if is_drift(best.hypothesis) else search.improved(search.tried(drift.hypothesis, drift))
            )
        # Where a drift explains the scan, only a model that is no freer is worth a search.
        explained = drift is not None and drift.error < EXPLAINED * search.judge.expected
        ceiling = drift.hypothesis.handicap if drift and explained else math.inf
        # A motion can pass for a misplaced axis, so it is first sought about the stated one.
        stated = search.trials[0]
        start = stated if still and best.error > stated.error / 3 else best
        if (grown := search.improved(start, ceiling)) is not start:
            best = min(best, search.simplified(grown), key=lambda trial: trial.score)
        elif prune and not still:
            best = search.simplified(best)
        if drift and drift.score < best.score:
            best = search.simplified(drift)
        self.drift = drift if drift and drift.score < CONTENDING * best.score else None
        slight = (
            still
            and best.error > SLIGHT_GAIN * first.error
            and best.travel < SLIGHT_TRAVEL * search.judge.voxel
        )
        return first if slight else best

    def _levels(self) -> list[float]:
        def affordable(factor: float) -> bool:
            geometry = self.roomy.geometry.binned(factor)
            samples = len(self.views) * math.prod(geometry.detector) * max(geometry.grid.shape[-2:])
            return samples <= MOST_SAMPLES[dimensions(self.scan)]

        first, *rest = halvings(max(self.scan.grid.shape[-2:]), COARSEST[dimensions(self.scan)])
        # A second level is cut down to what is affordable. Beyond it, the finest is left to the final fit.
        second = [factor for factor in (first / 2, first / 1.7, first / 1.4) if rest and affordable(factor)]
        return [first, *second[:1], *(factor for factor in rest[1:] if affordable(factor) and factor > 1)]


def dimensions(scan: Scan) -> int:
    """A stack of few slices counts as 2."""
    return 3 if _axis.is_tall(scan.geometry) else 2
