"""From a scan to a result, with as few choices as the user cares to make."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from tomoflow import checks, methods
from tomoflow.catalogue import FINDING_MOTION, KNOWING_MOTION, METHODS
from tomoflow.losses.model import Model
from tomoflow.methods import _axis
from tomoflow.methods._survey import HANDICAPS, Survey
from tomoflow.methods.joint import default_motion
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.scan import Scan

UNSURVEYED = ("optical_flow", "elastic")  # Their scans have too few views of one state for a survey.
CHOICES = {"still": "tv", "deformation": "joint", "jitter": "align"}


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

    Given neither `motion` nor `method`, it compares a still sample, a steady deformation and jitter from
    view to view on binned data, and runs `tv`, `joint` or `align`. A `motion` alone means `joint`; the
    still methods take it as known. `axis_column` puts the axis there, instead of looking for it.
    """
    if not isinstance(scan, Scan):
        raise TypeError(
            f"reconstruct takes a Scan, not a {type(scan).__name__}; open a file with tomoflow.read"
        )
    options = {} if iterations is None else {"iterations": checks.count(iterations, "iterations")}
    return run(scan, motion, method, axis_column, callback, options)


@torch.no_grad()
def run(
    scan: Scan,
    motion: Motion | None,
    method: str | None,
    axis_column: float | None,
    callback: Callback,
    options: dict[str, Any],
) -> Result:
    """`reconstruct`, with any of the method's own keyword arguments."""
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
    if axis_column is not None:
        axis = _axis.axis_at(scan.geometry, axis_column)
    elif surveyed and method != "align" and (motion is None or method in FINDING_MOTION):
        axis = survey.misplaced_axis()
    centred, found = (scan, {}) if axis is None else _axis.corrected(scan, axis)

    scans = [centred] if axis is None or axis_column is not None else [scan, centred]
    chosen = centred
    if method is None:
        method, chosen, reason = _choose(survey.candidates(scans))
        notes.append(reason)
    elif method in FINDING_MOTION and len(scans) > 1:
        chosen = survey.best_for(Model.of(motion, scan) if motion else survey.probe, scans)[1]
    if motion is not None or method == "dyntomo":
        options["motion"] = motion or default_motion(scan)
    if method != "fbp":
        options["callback"] = callback
    solve: Callable[..., Result] = getattr(methods, method)
    result = solve(chosen, **options)
    diagnostics = (found if chosen is centred else {}) | result.diagnostics
    return replace(result, diagnostics=diagnostics, notes=(*result.notes, *notes))


def _choose(candidates: dict[str, tuple[float, Scan]]) -> tuple[str, Scan, str]:
    """The method that suits the scan, the scan to give it, and why."""
    kind = min(candidates, key=lambda kind: HANDICAPS[kind] * candidates[kind][0])
    listed = ", ".join(f"{name} {residual:.2%}" for name, (residual, _) in candidates.items())
    return (
        CHOICES[kind],
        candidates[kind][1],
        f"chose {CHOICES[kind]}, from the residuals on binned data: {listed}",
    )
