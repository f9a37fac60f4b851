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
from tomoflow.methods.matching.coarse_to_fine import intensities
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

NODES = 8
COARSEST = 16  # Voxels across the first level, at least.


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
    """Finds the coefficients of `motion` that deform `template` into what was scanned, from few views.

    The default motion is a B-spline of 8 nodes per axis that is the same at all times. One whose coefficients
    are zero starts from an affine fit. A template on another grid needs its `template_voxel_size`, and is
    resampled about its centre. `fit_scale` also fits its intensity. `smoothness` scales the penalty on
    bending, unless `bending_weight` fixes it as in `losses.ElasticMatching`. `iterations` are per level, and
    a `descent` takes gradient steps instead. The result's `difference` is what the template cannot explain.
    """
    motion = default_deformation(scan) if motion is None else motion
    f, history = _on_grid(template, template_voxel_size, scan), History(callback)
    model, scheme = Model.of(motion, scan), described(descent)
    bending_weight = None if bending_weight is None else checks.positive(bending_weight, "bending_weight")
    iterations, smoothness = checks.count(iterations, "iterations"), checks.positive(smoothness, "smoothness")
    if not model.laws.any():
        raise ValueError(
            f"the law {motion.law} is zero at every view, so the template cannot deform; "
            "use laws.Steps([0]) for a deformation that is the same at all times"
        )
    factors = halvings(max(scan.grid.shape), COARSEST)

    fit, basis = TemplateFit(scan, f, fit_scale, descent, history), motion.basis
    if not isinstance(basis, bases.Gridded):
        found, settled = fit.of_global(motion, factors)
    else:
        if not motion.coefficients.any():
            grid = motion.grid
            affine = Motion(grid, bases.Affine(), motion.law, conserve_mass=motion.conserve_mass)
            field = affine.basis.displacement(
                fit.of_global(affine, factors[:2])[0].coefficients.double(), grid, grid
            )
            motion = model.motion(basis.fitted(field, grid, grid))
        found, settled, bending_weight = fit.of_nodes(
            motion, basis, factors[-2:], smoothness, bending_weight, iterations
        )

    result = Result(
        scan=scan, image=f, motion=found, method="elastic", converged=settled, history=history.entries
    )
    one_state = len(model.laws.unique(dim=0)) == 1
    scale, unexplained = _unexplained(result, fit.free, one_state)
    noise, misfit = (
        estimate_noise(scan.projections, share=scan.share),
        float(scan.share.mean(unexplained.square()).sqrt()),
    )
    return replace(
        result,
        image=scale * f,
        difference=sirt(
            scan.but(unexplained),
            None if one_state else found,
            iterations=20,
            nonnegative=False,
        ).image,
        settings={
            "fit_scale": fit_scale,
            "smoothness": smoothness,
            "bending_weight": bending_weight,
            "iterations": iterations,
            **scheme,
        },
        diagnostics={"noise": noise, "misfit": misfit, "scale": scale},
        notes=(*scan.notes, *fold_notes(found, scan.times), *_misfit_notes(scan, noise, misfit)),
    )


def default_deformation(scan: Scan) -> Motion:
    nodes = [min(NODES, math.ceil(size / 4)) for size in scan.grid.shape]
    return Motion(scan.grid, bases.BSpline(nodes), laws.Steps(scan.times.min()[None]))


def _on_grid(template: Array, voxel_size: float | Sequence[float] | None, scan: Scan) -> Tensor:
    image, grid = checks.finite(checks.as_tensor(template, "template"), "template"), scan.grid
    if image.ndim != grid.ndim or (voxel_size is None and image.shape != grid.shape):
        remedy = (
            "give its template_voxel_size, to have it resampled"
            if image.ndim == grid.ndim
            else f"pass a {grid.ndim}D one"
        )
        raise ValueError(
            f"template has shape {tuple(image.shape)} but the scan's grid has {grid.shape}; {remedy}"
        )
    own = grid if voxel_size is None else Grid(image.shape, voxel_size)
    image = resampled(image.detach().to(scan.projections, copy=True), own, grid)
    if not image.any():
        raise ValueError("template is zero on the scan's grid; check it, and its template_voxel_size")
    return image


def _unexplained(result: Result, free: tuple[str, ...], one_state: bool) -> tuple[float, Tensor]:
    """The template's scale, and the projections minus those of the scaled result."""
    p, times = result.scan.masked(result.scan.projections), result.scan.times
    if one_state:  # The cubic frame is sharper than the projector's own.
        predicted = Rays.of(result.scan).through(None, p)(result.frame(times[0]))
    else:
        predicted = p - result.residual
    scale = intensities(predicted, p, p.new_ones(()), free, result.share)[0]
    return scale, p - scale * predicted


def _misfit_notes(scan: Scan, noise: float, misfit: float) -> tuple[str, ...]:
    if misfit <= max(1.5 * noise, 0.05 * float(scan.share.mean(scan.projections.square()).sqrt())):
        return ()
    return (
        "the deformed template leaves much of the scan unexplained; look at the difference for flaws, "
        "and check the template's orientation and scale of intensity",
    )
