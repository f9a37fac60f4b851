"""From a scan to a result, with as few choices as the user cares to make."""

from dataclasses import replace
from typing import Any

import torch

from tomoflow import checks, methods
from tomoflow.catalogue import FINDING_MOTION, KNOWING_MOTION, METHODS
from tomoflow.losses.model import Model
from tomoflow.methods import _axis
from tomoflow.methods._survey import Survey
from tomoflow.methods.discover import discover
from tomoflow.methods.joint import default_motion
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.scan import Scan

UNSURVEYED = ("optical_flow", "elastic")  # Their scans have too few views of one state for a survey.


def reconstruct(
    scan: Scan,
    motion: Motion | None = None,
    *,
    method: str | None = None,
    axis_column: float | None = None,
    iterations: int | None = None,
    callback: Callback = None,
) -> Result:
    """Finds the rotation axis, then the image and how the sample moved.

    Given neither `motion` nor `method`, it grows a model of the motion on binned data, for as long as that
    predicts left-out views better, and explains itself in the result's `verdict`. A `motion` alone means
    `joint`; the still methods take it as known. `axis_column` puts the axis there, instead of looking for it.
    """
    if not isinstance(scan, Scan):
        raise TypeError(
            f"reconstruct takes a Scan, not a {type(scan).__name__}; open a file with tomoflow.read"
        )
    options = {} if iterations is None else {"iterations": checks.count(iterations, "iterations")}
    return run(scan, motion, method, None if axis_column is None else (axis_column, 0.0), callback, options)


@torch.no_grad()
def run(
    scan: Scan,
    motion: Motion | None,
    method: str | None,
    stated_axis: tuple[float, float] | None,
    callback: Callback,
    options: dict[str, Any],
) -> Result:
    """`reconstruct`, with any of the method's own keyword arguments. An axis is its column and its tilt."""
    method = checks.one_of(method, METHODS, "method") if method else "joint" if motion else None
    if motion is not None and method not in (*FINDING_MOTION, *KNOWING_MOTION):
        raise ValueError(f"{method} takes no motion; leave it out, or use joint")
    if "iterations" in options and method == "fbp":
        raise ValueError("fbp does not iterate; leave iterations out")
    if method == "elastic" and "template" not in options:
        raise ValueError("elastic needs a template; pass --template, or in Python call methods.elastic")

    checks.fits_in_memory(scan.grid.shape, 4, scan.projections, "check the shape, or bin the scan")
    survey, notes, axis, options = Survey(scan, callback), [], None, dict(options)
    surveyed = method not in UNSURVEYED
    if surveyed and survey.turns_the_other_way():
        notes.append("the opposite sense of rotation fits the projections better; negate the angles")
    if stated_axis is not None:
        axis = _axis.axis_at(scan.geometry, *stated_axis)
    elif surveyed and method not in (None, "align") and (motion is None or method in FINDING_MOTION):
        axis = survey.misplaced_axis()
    centred, found = (scan, {}) if axis is None else _axis.corrected(scan, axis)

    chosen = centred
    if method in FINDING_MOTION and axis is not None and stated_axis is None:
        chosen = survey.best_for(Model.of(motion, scan) if motion else survey.probe, [scan, centred])
    if motion is not None or method == "dyntomo":
        options["motion"] = motion or default_motion(scan)
    if method != "fbp":
        options["callback"] = callback
    if method is None:
        result = discover(chosen, stated_axis is not None, options.get("iterations"), callback)
    else:
        result = getattr(methods, method)(chosen, **options)
    diagnostics = (found if chosen is centred else {}) | result.diagnostics
    return replace(result, diagnostics=diagnostics, notes=(*result.notes, *notes))
