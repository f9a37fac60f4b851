"""From a scan to a result, with as few choices as the user cares to make."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from tomoflow import checks, methods
from tomoflow.methods import _axis
from tomoflow.methods._model import Model, default_motion
from tomoflow.methods._survey import HANDICAPS, Survey
from tomoflow.motion import Motion
from tomoflow.result import Callback, Result
from tomoflow.scan import Scan

METHODS = ("joint", "align", "dyntomo", "fbp", "art", "sart", "sirt", "cgls", "mlem", "tv")
FINDING_MOTION = ("joint", "dyntomo")
CHOICES = {"still": "tv", "deformation": "joint", "jitter": "align"}


@torch.no_grad()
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
    method = checks.one_of(method, METHODS, "method") if method else "joint" if motion else None
    if motion is not None and method in ("align", "fbp"):
        raise ValueError(f"{method} takes no motion; leave it out, or use joint")
    if iterations is not None and method == "fbp":
        raise ValueError("fbp does not iterate; leave iterations out")
    options: dict[str, Any] = (
        {} if iterations is None else {"iterations": checks.count(iterations, "iterations")}
    )

    checks.fits_in_memory(scan.grid.shape, 4, scan.projections, "check the shape, or bin the scan")
    survey, notes, axis = Survey(scan, callback), [], None
    if survey.turns_the_other_way():
        notes.append("the opposite sense of rotation fits the projections better; negate the angles")
    if axis_column is not None:
        axis = _axis.axis_at(scan.geometry, axis_column)
    elif method != "align" and (motion is None or method in FINDING_MOTION):
        axis = survey.misplaced_axis()
    centred, found = (scan, {}) if axis is None else _axis.corrected(scan, axis)

    scans = [centred] if axis is None or axis_column is not None else [scan, centred]
    chosen = centred
    if method is None:
        method, chosen, reason = _choose(survey.candidates(scans))
        notes.append(reason)
    elif method in FINDING_MOTION and len(scans) > 1:
        chosen = survey.best_for(Model.of(motion, scan) if motion else survey.probe, scans)[1]
    if method in FINDING_MOTION or motion is not None:
        options["motion"] = motion or default_motion(scan)
    if method != "fbp":
        options["callback"] = callback
    run: Callable[..., Result] = getattr(methods, method)
    result = run(chosen, **options)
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
