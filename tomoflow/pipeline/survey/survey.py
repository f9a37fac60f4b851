"""The first stage: what the projections show before anything is reconstructed."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from tomoflow.data.grid import Grid, cropped
from tomoflow.data.scan import Scan
from tomoflow.estimation.model.stage import Stage
from tomoflow.pipeline.survey import outliers
from tomoflow.pipeline.survey.field_of_view import FieldOfView, Shadow, field_of_view
from tomoflow.pipeline.survey.first_guess import first_stage
from tomoflow.result import Result


@dataclass(frozen=True)
class Survey:
    scan: Scan
    """With its outliers masked and its air at zero, on a grid that holds the whole sample."""
    shown: Grid
    """Of the result's image."""
    radius: float
    """About the axis, beyond which there is no material."""
    stage: Tensor
    """A first guess at `Tables.stage`."""
    found: dict[str, float]
    """The sizes of the faults that it has found, by their names in a result's diagnostics."""

    def as_shown(self, result: Result) -> Result:
        """A result that was made on the working grid. What lies beyond the shown one stays in `extended`."""
        if result.grid == self.shown:
            return result
        whole = result.image if result.extended is None else result.extended
        scan = on_grid(result.scan, self.shown)
        return replace(result, scan=scan, image=cropped(whole, self.shown.shape), extended=whole)


def survey(scan: Scan, faults: frozenset[str]) -> Survey:
    """Looks for those of the `faults` that need no model of the sample."""
    found = {}
    if "blanks" in faults:
        blank = outliers.blank_views(scan)
        if blank.any():
            found["blank_views"] = float(blank.sum())
            scan = _without(scan, blank.view(-1, *[1] * len(scan.geometry.detector)))
    if "zingers" in faults:
        zingers = outliers.zingers(scan)
        if zingers.any():
            found["zingers"] = float(zingers.sum())
            scan = _without(scan, zingers)
    shadow = Shadow.of(scan)
    level = shadow.air_level() if "beam" in faults else 0
    if level:
        found["beam_level"] = level
        scan = scan.replace(scan.projections - level)

    stage = first_stage(scan, faults, is_whole=all(end.in_air for end in shadow.ends))
    field = FieldOfView(scan.grid, scan.grid, math.inf)
    if "truncation" in faults:
        field = field_of_view(scan, scan.geometry.displaced(Stage(scan.geometry).matrices(stage)))
    return Survey(on_grid(scan, field.working), field.shown, field.radius, stage, found)


def on_grid(scan: Scan, grid: Grid) -> Scan:
    return scan.replace(geometry=replace(scan.geometry, grid=grid))


def _without(scan: Scan, bad: Tensor) -> Scan:
    valid = ~bad.to(scan.projections.device)
    mask = valid if scan.mask is None else valid & scan.mask
    return Scan(scan.projections, scan.geometry, scan.times, mask=mask, notes=scan.notes)
