"""A method of the user's choice, on a scan from which the scanner's faults are taken out first."""

from collections.abc import Callable
from dataclasses import replace

from tomoflow.data.scan import Scan
from tomoflow.pipeline.correction import corrected
from tomoflow.pipeline.estimate import quick_estimate
from tomoflow.pipeline.survey.survey import survey
from tomoflow.pipeline.verdict.wording import scanner_in_words
from tomoflow.result import Callback, History, Result


def aided(scan: Scan, faults: frozenset[str], method: Callable[[Scan], Result], callback: Callback) -> Result:
    """The faults are fitted beside a free motion, so that none of the sample's is taken for the scanner's."""
    surveyed = survey(scan, faults)
    level, estimated = quick_estimate(surveyed, faults, History(callback))
    correction = corrected(level, estimated.unknowns)
    result = surveyed.as_shown(method(correction.scan))
    found = surveyed.found | correction.found
    notes = result.notes
    without_axis = found | {"axis_offset": 0, "axis_tilt_degrees": 0}
    words = scanner_in_words(without_axis, min(scan.grid.voxel_size))
    if words:
        notes = (*notes, f"corrected for the scanner: {words}")
    return replace(result, diagnostics=found | result.diagnostics, notes=notes)
