"""The main job: from a scan, with no hint of its motion, to a result and a verdict."""

from dataclasses import replace

import torch

from tomoflow.estimation import axis
from tomoflow.estimation.fit import Estimate
from tomoflow.estimation.level import Level
from tomoflow.estimation.motion import as_motion, first_image
from tomoflow.estimation.tuning import HALF_TURN_ERRORS
from tomoflow.estimation.uncertainty import spread
from tomoflow.methods.optical_flow import optical_flow
from tomoflow.motion import Motion
from tomoflow.operators.resampling import resampled
from tomoflow.operators.strain import fold_notes
from tomoflow.pipeline import flow, migration
from tomoflow.pipeline.correction import Correction, corrected
from tomoflow.pipeline.estimate import THOROUGH, estimate
from tomoflow.pipeline.image import final_image
from tomoflow.pipeline.survey import Survey, on_grid, survey
from tomoflow.pipeline.verdict import judged
from tomoflow.result import Callback, History, Result
from tomoflow.scan import Scan


@torch.no_grad()
def unaided(scan: Scan, faults: frozenset[str], iterations: int | None, callback: Callback) -> Result:
    """Models the scanner's `faults`, as `catalogue.FAULTS` names them. `iterations` are the image's."""
    scan.require_whole("a reconstruction without hints, whose flags joint then takes,")
    scan.require_signal()
    history = History(callback)
    surveyed = survey(scan, faults)
    level, estimated = estimate(surveyed, faults, THOROUGH, history, migration.last_trial(scan))
    if estimated.errors is not None and flow.half_turns(scan) < 2:
        estimated = replace(estimated, errors=HALF_TURN_ERRORS * estimated.errors)
    correction = corrected(level, estimated)
    motion = as_motion(level, estimated.unknowns)

    result = _as_flow(surveyed, level, estimated, correction, motion, iterations, callback)
    if result is None:
        result = _as_image(surveyed, level, estimated, correction, motion, iterations, callback)
        result = replace(result, history=history.entries + result.history)
    return judged(result, level, estimated)


def _as_image(
    surveyed: Survey,
    level: Level,
    estimated: Estimate,
    correction: Correction,
    motion: Motion | None,
    iterations: int | None,
    callback: Callback,
) -> Result:
    scan = correction.scan
    start = resampled(first_image(level, estimated.unknowns), level.scan.grid, scan.grid)
    result = surveyed.as_shown(final_image(scan, surveyed.shown, motion, start, iterations, callback))
    if estimated.errors is not None:
        times, deviations = spread(level, estimated.errors, motion, result.grid)
        result = replace(result, spread_times=times, displacement_spread=deviations)
    return replace(
        result,
        method="tv" if motion is None else "joint",
        settings=result.settings | {"binning": [level.factor]},
        diagnostics=surveyed.found | correction.found,
        notes=(*scan.notes, *fold_notes(motion, scan.times)),
    )


def _as_flow(
    surveyed: Survey,
    level: Level,
    estimated: Estimate,
    correction: Correction,
    motion: Motion | None,
    iterations: int | None,
    callback: Callback,
) -> Result | None:
    """A sequence of frames, where that explains the scan better. Of the fit it takes only the axis."""
    times = flow.frame_times(surveyed.scan)
    if times is None or not flow.is_unexplained(level, estimated.unknowns):
        return None
    plain, of_axis = axis.corrected(surveyed.scan, correction.axis)
    if not flow.flow_predicts_better(plain, times, correction.scan, motion, callback):
        return None
    options = {} if iterations is None else {"iterations": iterations}
    result = optical_flow(on_grid(plain, surveyed.shown), times, callback=callback, **options)  # type: ignore[arg-type]
    return replace(result, diagnostics=surveyed.found | of_axis | result.diagnostics)
