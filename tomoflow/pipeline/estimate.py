"""The second stage: the joint fit of `tomoflow.estimation`, from where the survey leaves off."""

from tomoflow.estimation.fit import Estimate, fit
from tomoflow.estimation.model.level import Level
from tomoflow.estimation.start import planned_rounds, started
from tomoflow.pipeline import migration
from tomoflow.pipeline.survey.survey import Survey
from tomoflow.result import History
from tomoflow.runtime.checkpoints import State

# What the finest level may cost, in views × pixels × the image's width.
THOROUGH = 7e7  # To find the motion.
QUICK = 4e6  # To find only the scanner's faults.


def estimate(
    surveyed: Survey, faults: frozenset[str], budget: float, history: History, trial: State | None = None
) -> tuple[Level, Estimate]:
    """The finest level within the `budget`, and the estimate on it. A `trial` is from `migration`."""
    rounds = planned_rounds(surveyed.scan.geometry, budget)
    problem, start = started(surveyed.scan, faults, surveyed.radius, surveyed.stage, max(rounds))
    if trial is not None:
        start = migration.started_from(trial, Level(problem, max(rounds)), start)
    return fit(problem, start, rounds, history)
