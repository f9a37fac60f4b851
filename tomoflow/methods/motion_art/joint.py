"""Image and motion together, by Gauss-Newton steps on the objective of Jailin and Roux (2018)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from tomoflow.data.grid import cropped
from tomoflow.data.scan import Scan
from tomoflow.losses.model import Model
from tomoflow.losses.noise import misfit_scale
from tomoflow.methods.motion_art.coarse_to_fine import Fit, fit, plan, with_headroom
from tomoflow.methods.motion_art.descent import described
from tomoflow.methods.still.tv import tv
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.resampling import regridded
from tomoflow.operators.strain import fold_notes
from tomoflow.result import Callback, History, Result
from tomoflow.runtime import checkpoints, checks
from tomoflow.solvers import Descent

UNEXPLAINED = 1.5  # A residual this many times the expected misfit is worth a note.
HEADROOM = 0.08  # Of the grid's height, at each end.


@torch.no_grad()
def joint(
    scan: Scan,
    motion: Motion | None = None,
    *,
    binning: Sequence[float] | None = None,
    smoothness: float = 1.0,
    strength: float = 1.0,
    iterations: int | None = None,
    descent: Descent | None = None,
    callback: Callback = None,
) -> Result:
    """Finds the image and the coefficients of `motion`, starting from those it has.

    The default motion is a B-spline of 5 nodes per axis that grows linearly in time. `binning` lists the
    levels on which the motion is fitted, and `smoothness` scales the penalty on its bending. The last
    level is the image at full size: `iterations` of the non-negative `tv` at this `strength`, by
    default 10 to 30. With a `descent`, gradient steps take the place of Gauss-Newton's on each level.
    """
    motion = default_motion(scan) if motion is None else motion
    checks.positive(strength, "strength")
    iterations = image_iterations(scan, iterations)
    model, history = Model.of(motion, scan, checks.positive(smoothness, "smoothness")), History(callback)
    roomy = _with_room_to_move(scan)
    binning = plan(roomy, model, binning)
    found = fit(roomy, model, binning, history, "motion", descent=descent)
    result = finish(roomy, found, model.motion(found.coefficients), history, strength, iterations)
    if roomy.grid != scan.grid:
        result = replace(
            result, scan=scan, image=cropped(result.image, scan.grid.shape), extended=result.image
        )
    settings = {"binning": binning, "smoothness": smoothness, "strength": strength, "iterations": iterations}
    return replace(result, method="joint", settings=settings | described(descent))


def _with_room_to_move(scan: Scan) -> Scan:
    """On a taller grid, if the sample leaves the view along z.

    Otherwise the image ends in a cliff, which its derivative does not show. The least step along z then
    takes the outer rows out of the material, and the whole step is refused.
    """
    if scan.grid.ndim == 2 or scan.grid.shape[0] == 1 or checkpoints.is_format_1():
        return scan
    return with_headroom(scan, max(HEADROOM * scan.grid.extent[0], 2 * scan.grid.voxel_size[0]))


def default_motion(scan: Scan) -> Motion:
    """A smooth deformation that grows evenly from the scan's start to its end."""
    nodes = [5 if size >= 16 else 1 for size in scan.grid.shape]
    first, last = float(scan.times.min()), float(scan.times.max())
    if first == last:
        raise ValueError(
            f"all views have the time {first:g}, so they show no motion; give each view its own time"
        )
    return Motion(scan.grid, bases.BSpline(nodes), laws.Linear(first))


def image_iterations(scan: Scan, iterations: int | None) -> int:
    """As given, or else 30, and down to 10 where the scan is large."""
    if iterations is not None:
        return checks.count(iterations, "iterations")
    return int(min(max(1e9 / math.prod(scan.geometry.projection_shape) / max(scan.grid.shape), 10), 30))


def finish(
    scan: Scan, found: Fit, motion: Motion | None, history: History, strength: float, iterations: int
) -> Result:
    """The image at full size for a fitted motion, with a verdict on the fit."""
    start = regridded(found.image, found.grid, scan.grid)
    image = tv(scan, motion, iterations=iterations, strength=strength, start=start, callback=history.callback)
    noise, misfit = (
        misfit_scale(scan.projections, share=scan.share),
        float(scan.share.mean(image.residual.square()).sqrt()),
    )
    notes = []
    if not found.settled:
        notes.append("the motion was still changing at the last step; run again from this result's motion")
    if misfit > UNEXPLAINED * noise:
        notes.append(
            f"the residual is {misfit / noise:.1f} times the noise; look at it for motion that the model "
            "lacks, or for faults of the detector"
        )
    return replace(
        image,
        converged=found.settled,
        history=history.entries + image.history,
        diagnostics={"noise": noise, "misfit": misfit},
        notes=(*scan.notes, *notes, *fold_notes(motion, scan.times)),
    )
