"""Rigid motion from view to view, by matching the projections of a jointly fitted image."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import axis_patterns, corrected, sideways, split_orbit
from tomoflow.methods.leading import led
from tomoflow.methods.motion_art.axis_survey import DECISIVE, AxisSurvey
from tomoflow.methods.motion_art.coarse_to_fine import DETAIL_LEVELS, Fit, affordable, fit, plan
from tomoflow.methods.motion_art.derivatives import Explicit
from tomoflow.methods.motion_art.final_image import final_image, image_iterations
from tomoflow.methods.motion_art.jitter import Jitter
from tomoflow.methods.still.tv import tv
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import binned, regridded
from tomoflow.result import Callback, History, Result, interim
from tomoflow.runtime import checks

TRIAL_COST = 1.5e7  # The largest `cost` of a level on which the freedoms are compared.
TRIAL_STEPS = 4  # Gauss-Newton steps on each such level.
MATCHING_ROUNDS = 4
MATCHING_ITERATIONS = 6  # Of `tv`, in each round.
STEADY_JITTER = 0.5  # Voxels. A scan whose views scatter less counts as steady.


@led
@torch.no_grad()
def align(
    scan: Scan,
    *,
    binning: Sequence[float] | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    callback: Callback = None,
) -> Result:
    """Finds the image and a rigid motion for each view, or for each group of views that share a time.

    The motion includes that of a misplaced axis. Rotations out of the detector's plane are kept only where
    they fit decisively better.

    Args:
        scan: The projections, with their geometry and at least two distinct times.
        binning: The binning factor of each level on which the motion is fitted, falling towards 1, as in
            (8, 4, 2). By default the factors halve, down to the finest level that is affordable.
        strength: The `strength` of `tv` for the final image.
        iterations: The iterations of `tv` for the final image. By default 30, and down to 10 for large scans.
        callback: Called with a `Progress` after each step of every stage.

    Returns:
        A result with the `image`, of the grid's shape, and the rigid `motion`. Its `diagnostics` give the
        axis: 'axis_column' on the detector, 'axis_offset' as a length and, with enough detector rows,
        'axis_tilt_degrees'. The 'freedom' in its `settings` is 'turn' if rotations out of the detector's
        plane were kept, and 'roll' if not.

    Raises:
        ValueError: If an argument is out of range, all views have the same time, or the projections are
            all zero.
    """
    checks.positive(strength, "strength")
    iterations = image_iterations(scan, iterations)
    jitter = Jitter(scan)
    history = History(callback)
    binning = plan(jitter.scan, jitter.model("shift"), binning)

    freedom, fitted = _fit_jitter(jitter, binning, history)
    matching_factor = max(binning[-1] / 2, 1)
    fitted = _match_views(jitter, freedom, fitted, matching_factor, history)

    motion = jitter.motion_of(fitted.coefficients)
    result = final_image(jitter.scan, fitted, motion, history, strength, iterations)
    axis = _mean_axis(scan, motion.law(scan.times) @ motion.coefficients.double(), callback)
    _, axis_diagnostics = corrected(scan, axis)
    return replace(
        result,
        scan=scan,
        image=regridded(result.image, jitter.scan.grid, scan.grid),
        method="align",
        settings={"binning": binning, "strength": strength, "iterations": iterations, "freedom": freedom},
        diagnostics=result.diagnostics | axis_diagnostics,
    )


def _fit_jitter(jitter: Jitter, binning: list[float], history: History) -> tuple[str, Fit]:
    """Chooses between the freedoms 'roll' and 'turn' on cheap levels, and returns the choice with its fit."""
    scan = jitter.scan
    # Shifts and the axis's tilt come first, or each view's own roll would stand in for that tilt.
    shifts_only = jitter.model("shift")
    trial_binning = affordable(scan, shifts_only, binning, TRIAL_COST)
    shifts = fit(scan, shifts_only, trial_binning, history, "shifts").coefficients

    last_trials = trial_binning[-DETAIL_LEVELS:]
    rolled = fit(scan, jitter.model("roll", shifts), last_trials, history, "rolls", TRIAL_STEPS)
    turned = fit(scan, jitter.model("turn", shifts), last_trials, history, "turns", TRIAL_STEPS)
    # Turns out of the detector's plane barely show, and would soak up whatever else the model lacks.
    freedom = "turn" if turned.residual < DECISIVE * rolled.residual else "roll"
    fitted = turned if freedom == "turn" else rolled

    if trial_binning != binning or not fitted.settled:
        model = jitter.model(freedom, fitted.coefficients)
        fitted = fit(scan, model, binning[-DETAIL_LEVELS:], history, "alignment")
    return freedom, fitted


def _match_views(jitter: Jitter, freedom: str, fitted: Fit, factor: float, history: History) -> Fit:
    """Matches each view to a non-negative image, on the scan binned by `factor`.

    Where views are missing, an image that may be negative would absorb slow drifts.
    """
    scan = binned(jitter.scan, factor)
    rays = Rays.of(scan)
    image = regridded(fitted.image, fitted.grid, scan.grid)
    coefficients = fitted.coefficients
    for done in range(1, MATCHING_ROUNDS + 1):
        model = jitter.model(freedom, coefficients)
        latest = tv(scan, jitter.motion_of(coefficients), start=image, iterations=MATCHING_ITERATIONS)
        image = latest.image
        derivative = Explicit(model, rays, image, coefficients)
        variance = float(latest.residual.square().mean())
        step = derivative.inverse_normal(variance)(derivative.T(latest.residual))
        coefficients = coefficients + step
        history.record(
            "matching",
            done / MATCHING_ROUNDS,
            interim(scan, image, model.motion(coefficients)),
            binning=factor,
            residual=latest.relative_residual,
            step=model.travel(step),
        )
    return replace(fitted, image=image, grid=scan.grid, coefficients=coefficients)


def _mean_axis(scan: Scan, per_view: Tensor, callback: Callback) -> Tensor:
    """The offset and any tilt of the axis about which the views scatter, from their rigid parameters."""
    view_axes = (axis_patterns(scan.geometry) @ per_view[..., None])[..., 0]
    view_offsets = view_axes[:, 0]
    offset, point = split_orbit(view_offsets, scan.geometry)
    scatter = view_offsets - offset - sideways(scan.geometry) @ point
    if scatter.std() < STEADY_JITTER * min(scan.grid.voxel_size):
        # Over half a turn a slow drift can stand in for an offset, so a steady scan is better asked directly.
        return AxisSurvey(scan, callback).fit_axis().coefficients[0]
    tilt = view_axes[:, 1:].mean(0)
    return torch.cat([view_axes.new_tensor([offset]), tilt])
