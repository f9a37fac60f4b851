"""Finds out from the scan alone how the sample moved."""

from dataclasses import replace
from typing import Any

import torch

from tomoflow.grid import cropped
from tomoflow.methods import _axis
from tomoflow.methods._discovery import rivals, uncertainty
from tomoflow.methods._discovery.judge import Judge
from tomoflow.methods._discovery.levels import Finding, Levels
from tomoflow.methods._discovery.verdict import judged
from tomoflow.methods._fit import (
    AFFORDABLE_SAMPLES,
    TOLERANCE,
    Fit,
    cost,
    plan,
    require_signal,
    thinned_views,
)
from tomoflow.methods._survey import Survey
from tomoflow.methods.align import align
from tomoflow.methods.joint import finish, image_iterations
from tomoflow.methods.optical_flow import optical_flow
from tomoflow.methods.tv import tv
from tomoflow.result import Callback, History, Result
from tomoflow.scan import Scan

FEWEST_STEPS, MOST_STEPS = 3, 8  # On each level of the final fit.


@torch.no_grad()
def discover(scan: Scan, axis_is_known: bool, iterations: int | None, callback: Callback) -> Result:
    """Chooses a model on binned data, fits it to all views, and gives a verdict."""
    scan.require_whole("the search for a model, whose flags joint then takes,")
    require_signal(scan)
    history = History(callback)
    finding = Levels(scan, axis_is_known, history).run()
    options: dict[str, Any] = {} if iterations is None else {"iterations": iterations}
    diagnostics: dict[str, float] = {}
    errors = None
    if finding.kind == "jitter":
        assert finding.shaken is not None
        result, errors = align(scan, callback=callback, **options), uncertainty.of_jitter(finding.shaken)
    elif finding.kind == "flow":
        if (axis := finding.best.hypothesis.axis) is not None:
            scan, diagnostics = _axis.corrected(scan, axis)
        result = optical_flow(scan, rivals.frame_times(scan), callback=callback, **options)
    elif finding.best.hypothesis.names:
        result, finding = _moving(scan, finding, history, image_iterations(scan, iterations))
        errors = uncertainty.of_motion(finding)
    else:
        if finding.best.hypothesis.axis is not None:
            scan, diagnostics = _axis.corrected(scan, Survey(scan, callback).fit_axis().coefficients[0])
        # Its residual is what the verdict judges.
        result = replace(tv(scan, callback=callback, **options), converged=True)
    if errors and result.motion:
        voxel = result.settings["binning"][-1] * min(scan.grid.voxel_size)
        times, spread = errors.spread(result.motion, scan.times, scan.grid, voxel)
        result = replace(result, displacement_spread=spread, spread_times=times)
    return judged(replace(result, diagnostics=diagnostics | result.diagnostics), finding, errors)


def _moving(scan: Scan, finding: Finding, history: History, iterations: int) -> tuple[Result, Finding]:
    best, roomy = finding.best, finding.judge.whole
    model = best.hypothesis.unknowns()[0]
    factors = plan(roomy, model)
    factors = [factor for factor in factors[-2:-1] if factor < finding.judge.factor] + factors[-1:]
    for index, factor in enumerate(factors):
        judge = Judge(
            roomy, thinned_views(roomy, model, factor), factor, history, index / len(factors), final=True
        )
        steps = int(min(max(2 * AFFORDABLE_SAMPLES / cost(roomy, model, factor), FEWEST_STEPS), MOST_STEPS))
        # A learned law trades against the image along a shallow valley.
        best = judge.tried(best.hypothesis, best, steps if best.hypothesis.mixing is None else MOST_STEPS)
    hypothesis, settled = best.hypothesis, history.entries[-1]["step"] < 5 * TOLERANCE * judge.voxel

    diagnostics: dict[str, float] = {}
    if hypothesis.axis is not None:
        scan, diagnostics = _axis.corrected(scan, hypothesis.axis)
        roomy = _axis.corrected(roomy, hypothesis.axis)[0]
    found = Fit(best.image, best.grid, hypothesis.coefficients, history.entries[-1]["residual"], settled)
    result = finish(roomy, found, hypothesis.motion, history, 1.0, iterations)
    result = replace(
        result,
        scan=scan,
        image=cropped(result.image, scan.grid.shape),
        extended=None if roomy.grid == scan.grid else result.image,
        method="joint",
        settings={"binning": factors, "iterations": iterations},
        diagnostics=result.diagnostics | diagnostics,
    )
    return result, replace(finding, best=best)
