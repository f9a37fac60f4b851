"""Elastic matching: a known template is deformed until its projections match a scan."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.losses.model import Model
from tomoflow.losses.noise import estimate_noise
from tomoflow.methods.matching.intensities import IntensityModel
from tomoflow.methods.matching.template import TemplateFit
from tomoflow.methods.motion_art.descent import described
from tomoflow.methods.still.sirt import sirt
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import halvings, resampled
from tomoflow.operators.strain import fold_notes
from tomoflow.result import Callback, History, Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array
from tomoflow.solvers import Descent

DEFAULT_NODES = 8  # Per axis, of the default deformation,
MIN_VOXELS_PER_NODE = 4  # unless the grid is too small to give each about so many voxels.
COARSEST = 16  # Voxels across the first level, at least.
AFFINE_LEVELS = 2  # The affine start is fitted on so many of the coarsest levels.
GRIDDED_LEVELS = 2  # The nodes are fitted on so many of the finest levels.
DIFFERENCE_ITERATIONS = 20  # Of the SIRT that shows what the template cannot explain.

# A misfit is worth a note if it exceeds both of these.
MISFIT_OVER_NOISE = 1.5
MISFIT_OVER_SIGNAL = 0.05


@torch.no_grad()
def elastic(
    scan: Scan,
    template: Array,
    motion: Motion | None = None,
    *,
    template_voxel_size: float | Sequence[float] | None = None,
    fit_scale: bool = False,
    smoothness: float = 1.0,
    bending_weight: float | None = None,
    iterations: int = 8,
    descent: Descent | None = None,
    callback: Callback = None,
) -> Result:
    """Finds the motion that deforms a known template into what was scanned.

    The scan may have few views, over a narrow angle. `smoothness`, `bending_weight` and `iterations` apply
    only to a basis with nodes.

    Args:
        scan: The measured projections.
        template: The undeformed object, (y, x) or (z, y, x), in attenuation per length.
        motion: The basis, the law and the coefficients to start from. It is not changed. A basis with nodes
            whose coefficients are zero starts from an affine fit. The default is a B-spline of up to 8 nodes
            per axis that is the same at all times.
        template_voxel_size: The side of the template's voxels, or one for each axis, in the scan's unit of
            length. A template on another grid than the scan's needs it, and is resampled about its centre.
        fit_scale: Whether to fit a factor on the template's intensity too.
        smoothness: A factor on the penalty on bending, whose weight is otherwise set by the evidence.
        bending_weight: Fixes that weight on the finest level, as the 'bending' of `losses.ElasticMatching`.
        iterations: The most Gauss-Newton steps on each level.
        descent: A gradient scheme to use in place of the Gauss-Newton steps.
        callback: Is called with a report of the progress as the fit goes on.

    Returns:
        The fitted motion, with the scaled template on the scan's grid as `image`. `difference` is an image
        of what the template cannot explain. The `diagnostics` hold the 'noise' and the root mean square
        'misfit', in line integrals, and the template's 'scale'.

    Raises:
        ValueError: If the template does not fit the scan's grid or is zero on it, or if the motion's law is
            zero at every view.
    """
    if motion is None:
        motion = default_deformation(scan)
    image = _on_scan_grid(template, template_voxel_size, scan)
    history = History(callback)
    model = Model.of(motion, scan)
    descent_settings = described(descent)
    if bending_weight is not None:
        bending_weight = checks.positive(bending_weight, "bending_weight")
    iterations = checks.count(iterations, "iterations")
    smoothness = checks.positive(smoothness, "smoothness")
    if not model.laws.any():
        raise ValueError(
            f"the law {motion.law} is zero at every view, so the template cannot deform; "
            "use laws.Steps([0]) for a deformation that is the same at all times"
        )

    factors = halvings(max(scan.grid.shape), COARSEST)
    fit = TemplateFit(scan, image, fit_scale, descent, history)
    basis = motion.basis
    if isinstance(basis, bases.Gridded):
        if not motion.coefficients.any():
            motion = model.motion(_affine_start(fit, motion, basis, factors[:AFFINE_LEVELS]))
        found, converged, bending_weight = fit.gridded_motion(
            motion, basis, factors[-GRIDDED_LEVELS:], smoothness, bending_weight, iterations
        )
    else:
        found, converged = fit.global_motion(motion, factors)
    result = Result(
        scan=scan, image=image, motion=found, method="elastic", converged=converged, history=history.entries
    )

    one_state = len(model.laws.unique(dim=0)) == 1
    scale, unexplained = _scale_and_residual(result, fit.intensity, one_state)
    noise = estimate_noise(scan.projections, share=scan.share)
    misfit = _root_mean_square(unexplained, scan)
    difference = sirt(
        scan.replace(unexplained),
        None if one_state else found,
        iterations=DIFFERENCE_ITERATIONS,
        nonnegative=False,
    )
    return replace(
        result,
        image=scale * image,
        difference=difference.image,
        settings={
            "fit_scale": fit_scale,
            "smoothness": smoothness,
            "bending_weight": bending_weight,
            "iterations": iterations,
            **descent_settings,
        },
        diagnostics={"noise": noise, "misfit": misfit, "scale": scale},
        notes=(*scan.notes, *fold_notes(found, scan.times), *_misfit_notes(scan, noise, misfit)),
    )


def default_deformation(scan: Scan) -> Motion:
    """A B-spline with zero coefficients, whose displacement is the same at all of the scan's times."""
    nodes = [min(DEFAULT_NODES, math.ceil(size / MIN_VOXELS_PER_NODE)) for size in scan.grid.shape]
    return Motion(scan.grid, bases.BSpline(nodes), laws.Steps(scan.times.min()[None]))


def _on_scan_grid(template: Array, voxel_size: float | Sequence[float] | None, scan: Scan) -> Tensor:
    """A checked copy of the template on the scan's grid, with the type and device of the projections."""
    image = checks.finite(checks.as_tensor(template, "template"), "template")
    grid = scan.grid
    mismatch = f"template has shape {tuple(image.shape)} but the scan's grid has {grid.shape}"
    if image.ndim != grid.ndim:
        raise ValueError(f"{mismatch}; pass a {grid.ndim}D one")
    if voxel_size is None and image.shape != grid.shape:
        raise ValueError(f"{mismatch}; give its template_voxel_size, to have it resampled")

    template_grid = grid if voxel_size is None else Grid(image.shape, voxel_size)
    image = resampled(image.detach().to(scan.projections, copy=True), template_grid, grid)
    if not image.any():
        raise ValueError("template is zero on the scan's grid; check it, and its template_voxel_size")
    return image


def _affine_start(fit: TemplateFit, motion: Motion, basis: bases.Gridded, factors: Sequence[float]) -> Tensor:
    """Fits an affine motion with the law of `motion`, and returns its field as coefficients of `basis`."""
    grid = motion.grid
    affine = Motion(grid, bases.Affine(), motion.law, conserve_mass=motion.conserve_mass)
    fitted, _ = fit.global_motion(affine, factors)
    field = affine.basis.displacement(fitted.coefficients.double(), grid, grid)
    return basis.fitted(field, grid, grid)


def _scale_and_residual(result: Result, intensity: IntensityModel, one_state: bool) -> tuple[float, Tensor]:
    """The template's scale, and the measured projections minus those of the scaled result."""
    scan = result.scan
    measured = scan.masked(scan.projections)
    if one_state:  # The cubic frame is sharper than the projector's own.
        predicted = Rays.of(scan).through(None, measured)(result.frame(scan.times[0]))
    else:
        predicted = measured - result.residual
    scale, _ = intensity.fit(predicted, measured, measured.new_ones(()), result.share)
    return scale, measured - scale * predicted


def _root_mean_square(projections: Tensor, scan: Scan) -> float:
    return float(scan.share.mean(projections.square()).sqrt())


def _misfit_notes(scan: Scan, noise: float, misfit: float) -> tuple[str, ...]:
    """A note if the misfit is large beside both the noise and the projections."""
    signal = _root_mean_square(scan.projections, scan)
    if misfit <= max(MISFIT_OVER_NOISE * noise, MISFIT_OVER_SIGNAL * signal):
        return ()
    return (
        "the deformed template leaves much of the scan unexplained; look at the difference for flaws, "
        "and check the template's orientation and scale of intensity",
    )
