"""Rigid motion from view to view, by matching the projections of a jointly fitted image."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import axis_patterns, corrected, sideways, split_orbit
from tomoflow.methods.motion_art.axis_survey import DECISIVE, Survey
from tomoflow.methods.motion_art.coarse_to_fine import Fit, affordable, fit, plan
from tomoflow.methods.motion_art.derivatives import Explicit
from tomoflow.methods.motion_art.jitter import Jitter
from tomoflow.methods.motion_art.joint import finish, image_iterations
from tomoflow.methods.still.tv import tv
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import binned, regridded
from tomoflow.result import Callback, History, Result, interim
from tomoflow.runtime import checks

TRIAL_COST, TRIAL_STEPS = 1.5e7, 4
MATCHES = 4


@torch.no_grad()
def align(
    scan: Scan,
    *,
    binning: Sequence[float] | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    callback: Callback = None,
) -> Result:
    """Finds a rigid motion for each view, or for each group of views that share a time.

    The motion includes that of a misplaced axis, which `diagnostics` reports as 'axis_column',
    'axis_offset' and 'axis_tilt_degrees'. Rotations out of the detector's plane are kept only where
    they fit decisively better. The keywords are those of `joint`.
    """
    scan.require_whole("align")
    checks.positive(strength, "strength")
    iterations = image_iterations(scan, iterations)
    jitter, history = Jitter(scan), History(callback)
    roomy, shifting = jitter.scan, jitter.model("shift")
    binning = plan(roomy, shifting, binning)

    # Shifts and the axis's tilt come first, or each view's own roll would stand in for that tilt.
    trial = affordable(roomy, shifting, binning, TRIAL_COST)
    shifted = fit(roomy, shifting, trial, history, "shifts").coefficients
    # Turns out of the detector's plane barely show, and would soak up whatever else the model lacks.
    rolled, turned = (
        fit(roomy, jitter.model(freedom, shifted), trial[-2:], history, freedom + "s", TRIAL_STEPS)
        for freedom in ("roll", "turn")
    )
    freedom, best = ("turn", turned) if turned.residual < DECISIVE * rolled.residual else ("roll", rolled)
    found = best
    if trial != binning or not best.settled:
        found = fit(roomy, jitter.model(freedom, best.coefficients), binning[-2:], history, "alignment")
    found = _matched(jitter, freedom, found, max(binning[-1] / 2, 1), history)

    motion = jitter.motion_of(found.coefficients)
    result = finish(roomy, found, motion, history, strength, iterations)
    axis = _mean_axis(scan, motion.law(scan.times) @ motion.coefficients.double(), callback)
    return replace(
        result,
        scan=scan,
        image=regridded(result.image, roomy.grid, scan.grid),
        method="align",
        settings={"binning": binning, "strength": strength, "iterations": iterations, "freedom": freedom},
        diagnostics=result.diagnostics | corrected(scan, axis)[1],
    )


def _matched(jitter: Jitter, freedom: str, found: Fit, factor: float, history: History) -> Fit:
    """Matches each view to a non-negative image. Where views are missing, a free one absorbs slow drifts."""
    scan, c = binned(jitter.scan, factor), found.coefficients
    image, rays = regridded(found.image, found.grid, scan.grid), Rays.of(scan)
    for done in range(1, MATCHES + 1):
        model, current = jitter.model(freedom, c), tv(scan, jitter.motion_of(c), start=image, iterations=6)
        image, J = current.image, Explicit(model, rays, current.image, c)
        step = J.inverse_normal(float(current.residual.square().mean()))(J.T(current.residual))
        c = c + step
        values = {"binning": factor, "residual": current.relative_residual, "step": model.travel(step)}
        history.record("matching", done / MATCHES, interim(scan, image, model.motion(c)), **values)
    return replace(found, image=image, grid=scan.grid, coefficients=c)


def _mean_axis(scan: Scan, per_view: Tensor, callback: Callback) -> Tensor:
    """The offset and tilt of the axis about which the views scatter."""
    amounts = (axis_patterns(scan.geometry) @ per_view[..., None])[..., 0]
    offset, point = split_orbit(amounts[:, 0], scan.geometry)
    jitter = amounts[:, 0] - offset - sideways(scan.geometry) @ point
    if jitter.std() < min(scan.grid.voxel_size) / 2:
        # Over half a turn a slow drift can stand in for an offset, so a steady scan is better asked directly.
        return Survey(scan, callback).fit_axis().coefficients[0]
    return torch.cat([amounts.new_tensor([offset]), amounts[:, 1:].mean(0)])
