"""The last stage of `joint` and `align`: the image at full size, and the notes on the fit."""

import math
from dataclasses import replace

from tomoflow.data.scan import Scan
from tomoflow.losses.noise import misfit_scale
from tomoflow.methods.motion_art.coarse_to_fine import Fit
from tomoflow.methods.still.tv import tv
from tomoflow.motion import Motion
from tomoflow.operators.resampling import regridded
from tomoflow.operators.strain import fold_notes
from tomoflow.result import History, Result
from tomoflow.runtime import checks

# By default there are as many iterations as keep the samples along all rays to this, within the limits.
AFFORDABLE_SAMPLES = 1e9
MIN_ITERATIONS = 10
MAX_ITERATIONS = 30
NOTABLE_MISFIT = 1.5  # A residual this many times the expected misfit is worth a note.


def image_iterations(scan: Scan, iterations: int | None) -> int:
    """The iterations for the final image: as given, or else fewer the larger the scan is."""
    if iterations is not None:
        return checks.count(iterations, "iterations")
    affordable = AFFORDABLE_SAMPLES / math.prod(scan.geometry.projection_shape) / max(scan.grid.shape)
    return int(min(max(affordable, MIN_ITERATIONS), MAX_ITERATIONS))


def final_image(
    scan: Scan, fitted: Fit, motion: Motion, history: History, strength: float, iterations: int
) -> Result:
    """Reconstructs the image at full size through a fitted motion, and notes what is wrong with the fit."""
    start = regridded(fitted.image, fitted.grid, scan.grid)
    result = tv(
        scan, motion, iterations=iterations, strength=strength, start=start, callback=history.callback
    )
    noise = misfit_scale(scan.projections, share=scan.share)
    misfit = float(scan.share.mean(result.residual.square()).sqrt())

    notes = []
    if not fitted.settled:
        notes.append("the motion was still changing at the last step; run again from this result's motion")
    if misfit > NOTABLE_MISFIT * noise:
        notes.append(
            f"the residual is {misfit / noise:.1f} times the noise; look at it for motion that the model "
            "lacks, or for faults of the detector"
        )
    return replace(
        result,
        converged=fitted.settled,
        history=history.entries + result.history,
        diagnostics={"noise": noise, "misfit": misfit},
        notes=(*scan.notes, *notes, *fold_notes(motion, scan.times)),
    )
