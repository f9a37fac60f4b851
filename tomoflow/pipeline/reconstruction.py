"""From a scan to a result, with as few choices as the user cares to make."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from tomoflow import methods
from tomoflow.data.scan import Scan
from tomoflow.estimation.model import axis
from tomoflow.losses.model import Model
from tomoflow.methods.motion_art.axis_survey import Survey
from tomoflow.methods.motion_art.joint import default_motion
from tomoflow.motion import Motion, laws
from tomoflow.pipeline.aided import aided
from tomoflow.pipeline.unaided import unaided
from tomoflow.result import Callback, Result
from tomoflow.runtime import checkpoints, checks
from tomoflow.runtime.catalogue import FAULTS, FINDING_MOTION, KNOWING_MOTION, METHODS

AIDED = ("joint", "tv")  # Their scans lose all the scanner's faults. The other methods get only the axis.
UNSURVEYED = ("optical_flow", "elastic")  # Their scans have too few views of one state for a survey.


def reconstruct(
    scan: Scan,
    motion: Motion | None = None,
    *,
    method: str | None = None,
    axis_column: float | None = None,
    iterations: int | None = None,
    ignore: Iterable[str] = (),
    callback: Callback = None,
) -> Result:
    """Finds the scanner's faults, the image, and how the sample moved.

    Args:
        scan: The projections, with their geometry and times.
        motion: The kind of motion to fit, which alone means `joint`. The still methods take it as known.
            With neither this nor a method, the motion is found too, and explained in the result's `verdict`.
        method: The name of a function in `tomoflow.methods`.
        axis_column: Where the rotation axis is, counted from 0. By default it is looked for.
        iterations: Of the method, or of the last image.
        ignore: Faults of the scanner that are not to be modelled: any of 'axis', 'jitter', 'angles', 'beam',
            'rings', 'hardening', 'noise', 'zingers', 'blanks' and 'truncation', or 'all'.
        callback: Receives a `Progress` after each iteration.
    """
    if not isinstance(scan, Scan):
        raise TypeError(
            f"reconstruct takes a Scan, not a {type(scan).__name__}; open a file with tomoflow.read"
        )
    options = {} if iterations is None else {"iterations": checks.count(iterations, "iterations")}
    stated_axis = None if axis_column is None else (axis_column, 0.0)
    return run(scan, motion, method, stated_axis, callback, options, ignore)


@torch.no_grad()
def run(
    scan: Scan,
    motion: Motion | None,
    method: str | None,
    stated_axis: tuple[float, float] | None,
    callback: Callback,
    options: dict[str, Any],
    ignore: Iterable[str] = (),
) -> Result:
    """`reconstruct`, with any of the method's own keyword arguments. An axis is its column and its tilt."""
    method = _checked_method(method, motion, options)
    faults = _modelled_faults(ignore)
    checks.fits_in_memory(scan.grid.shape, 4, scan.projections, "check the shape, or bin the scan")

    notes = []
    if method not in UNSURVEYED and Survey(scan, callback).turns_the_other_way():
        notes.append("the opposite sense of rotation fits the projections better; negate the angles")
    of_axis: dict[str, float] = {}
    if stated_axis is not None:
        scan, of_axis = axis.corrected(scan, axis.axis_at(scan.geometry, *stated_axis))
        faults -= {"axis"}
    if method is None:
        result = unaided(scan, faults, options.get("iterations"), callback)
    else:
        result = _by_method(scan, motion, method, faults, callback, options)
    return replace(result, diagnostics=of_axis | result.diagnostics, notes=(*result.notes, *notes))


def _checked_method(method: str | None, motion: Motion | None, options: dict[str, Any]) -> str | None:
    if not method:
        return "joint" if motion else None
    checks.one_of(method, METHODS, "method")
    if motion is not None and method not in (*FINDING_MOTION, *KNOWING_MOTION):
        raise ValueError(f"{method} takes no motion; leave it out, or use joint")
    if "iterations" in options and method == "fbp":
        raise ValueError("fbp does not iterate; leave iterations out")
    if method == "elastic" and "template" not in options:
        raise ValueError("elastic needs a template; pass --template, or in Python call methods.elastic")
    return method


def _modelled_faults(ignore: Iterable[str]) -> frozenset[str]:
    names = [ignore] if isinstance(ignore, str) else ignore
    ignored = {checks.one_of(name, (*FAULTS, "all"), "each entry of ignore") for name in names}
    return frozenset() if "all" in ignored else frozenset(FAULTS) - ignored


def _by_method(
    scan: Scan,
    motion: Motion | None,
    method: str,
    faults: frozenset[str],
    callback: Callback,
    options: dict[str, Any],
) -> Result:
    options = dict(options)
    if motion is not None or method == "dyntomo":
        options["motion"] = motion or default_motion(scan)
    if method != "fbp":
        options["callback"] = callback
    solve = partial(getattr(methods, method), **options)
    is_motion_known = motion is not None and method in KNOWING_MOTION
    if not faults or is_motion_known or method in (*UNSURVEYED, "align") or not scan.checksum:
        return solve(scan)

    # The joint fit runs in one process, and a format-1 checkpoint goes on as it began.
    if method in AIDED and scan.share.is_whole and not checkpoints.is_format_1():
        if motion is not None and isinstance(motion.law, laws.Steps):  # That motion is the jitter itself.
            faults -= {"jitter", "angles"}
        return aided(scan, faults, solve, callback)
    if "axis" not in faults:
        return solve(scan)
    scan, of_axis = _with_axis_found(scan, motion, method, callback)
    result = solve(scan)
    return replace(result, diagnostics=of_axis | result.diagnostics)


def _with_axis_found(
    scan: Scan, motion: Motion | None, method: str, callback: Callback
) -> tuple[Scan, dict[str, float]]:
    """The scan with only its axis corrected, if that is misplaced, and where the axis is."""
    survey = Survey(scan, callback)
    if (place := survey.misplaced_axis()) is None:
        return scan, {}
    centred, found = axis.corrected(scan, place)
    if method in FINDING_MOTION:
        model = Model.of(motion, scan) if motion else survey.probe
        if survey.best_for(model, [scan, centred]) is scan:
            return scan, {}
    return centred, found
