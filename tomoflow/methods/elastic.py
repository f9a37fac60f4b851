"""Elastic matching: a known template is deformed until its projections match a scan."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow import checks
from tomoflow.checks import Array
from tomoflow.grid import Grid
from tomoflow.losses.noise import estimate_noise
from tomoflow.methods._comparisons import Marched, Snapshot
from tomoflow.methods._matching import TOLERANCE, Comparison, Matching, intensities
from tomoflow.methods._model import Explicit, Model
from tomoflow.methods.sirt import sirt
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import binned, blurred, halvings, resampled, smoothed
from tomoflow.operators.strain import fold_notes
from tomoflow.result import Callback, History, Result
from tomoflow.result.result import relative_norm
from tomoflow.scan import Scan

NODES = 8
COARSEST = 16  # Voxels across the first level, at least.
BLUR = 1.0  # Pixels, on binned levels.
AFFINE_STEPS = 30


@torch.no_grad()
def elastic(
    scan: Scan,
    template: Array,
    motion: Motion | None = None,
    *,
    template_voxel_size: float | Sequence[float] | None = None,
    fit_scale: bool = False,
    smoothness: float = 1.0,
    iterations: int = 8,
    callback: Callback = None,
) -> Result:
    """Finds the coefficients of `motion` that deform `template` into what was scanned, from few views.

    The default motion is a B-spline of 8 nodes per axis that is the same at all times. One whose coefficients
    are zero starts from an affine fit. A template on another grid needs its `template_voxel_size`, and is
    resampled about its centre. `fit_scale` also fits its intensity. `smoothness` scales the penalty on
    bending, and `iterations` are per level. The result's `difference` shows what the template cannot explain.
    """
    motion = default_deformation(scan) if motion is None else motion
    f, history = _on_grid(template, template_voxel_size, scan), History(callback)
    model, free = Model.of(motion, scan), ("gain",) * fit_scale
    iterations, smoothness = checks.count(iterations, "iterations"), checks.positive(smoothness, "smoothness")
    if not model.laws.any():
        raise ValueError(
            f"the law {motion.law} is zero at every view, so the template cannot deform; "
            "use laws.Steps([0]) for a deformation that is the same at all times"
        )
    factors = halvings(max(scan.grid.shape), COARSEST)

    basis, c = motion.basis, motion.coefficients.cpu().double()
    if not isinstance(basis, bases.Gridded):
        found, settled = _fit_global(scan, f, motion, factors, free, history)
    else:
        if not c.any():
            affine = Motion(motion.grid, bases.Affine(), motion.law, conserve_mass=motion.conserve_mass)
            matrices = _fit_global(scan, f, affine, factors[:2], free, history)[0].coefficients.double()
            c = basis.fitted(
                affine.basis.displacement(matrices, motion.grid, motion.grid), motion.grid, motion.grid
            )
        found, settled = _fit_nodes(
            scan, f, motion, basis, c, factors[-2:], smoothness, free, iterations, history
        )

    result = Result(
        scan=scan, image=f, motion=found, method="elastic", converged=settled, history=history.entries
    )
    one_state = len(model.laws.unique(dim=0)) == 1
    scale, unexplained = _unexplained(result, free, one_state)
    noise, misfit = estimate_noise(scan.projections), float(unexplained.square().mean().sqrt())
    return replace(
        result,
        image=scale * f,
        difference=sirt(
            Scan(unexplained, scan.geometry, scan.times),
            None if one_state else found,
            iterations=20,
            nonnegative=False,
        ).image,
        settings={"fit_scale": fit_scale, "smoothness": smoothness, "iterations": iterations},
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


def _fit_global(
    scan: Scan,
    template: Tensor,
    motion: Motion,
    factors: Sequence[float],
    free: tuple[str, ...],
    history: History,
) -> tuple[Motion, bool]:
    """Gauss-Newton steps on a rigid or affine motion, whose few sensitivities are stored."""
    model = Model.of(motion, scan)
    c, travel = model.start, 0.0
    for index, factor in enumerate(factors):
        coarse, blur = binned(scan, factor), BLUR if index == 0 else 0
        p, rays = smoothed(coarse, blur).projections, Rays(coarse.geometry)
        f = blurred(resampled(template, scan.grid, coarse.grid), scan.grid.ndim, blur)
        voxel = min(coarse.grid.voxel_size)
        pace, change = 1.0, torch.zeros_like(c)
        for step in range(AFFINE_STEPS):
            predicted = model.operator(rays, c, f)(f)
            gain = intensities(predicted, p, p.new_ones(()), free)[0]
            J, residual = Explicit(model, rays, gain * f, c), p - gain * predicted
            variance = float(residual.double().square().mean())
            descent = J.T(residual) - variance * model.precision(c - model.start)
            pace /= 2 if (descent * change).sum() < 0 else 1  # The last step went too far.
            change = pace * J.inverse_normal(variance)(descent)
            # The linear model holds for about a voxel.
            travel = model.travel(change)
            c = c + change / max(travel / voxel, 1)
            fraction = (index + (step + 1) / AFFINE_STEPS) / len(factors)
            history.record("affine", fraction, f, c, residual=relative_norm(residual, p), step=travel)
            if travel < TOLERANCE * voxel:
                break
    return model.motion_of(motion, c), travel < 10 * TOLERANCE * voxel


def _fit_nodes(
    scan: Scan,
    template: Tensor,
    motion: Motion,
    basis: bases.Gridded,
    start: Tensor,
    factors: Sequence[float],
    smoothness: float,
    free: tuple[str, ...],
    iterations: int,
    history: History,
) -> tuple[Motion, bool]:
    model = Model.of(motion, scan)
    amplitude = float(model.laws[0, 0])
    snapshot = len(start) == 1 and bool((model.laws == amplitude).all()) and not motion.conserve_mass

    def level(factor: float) -> Comparison:
        coarse, blur = binned(scan, factor), BLUR if factor > 1 else 0
        f = resampled(template, scan.grid, coarse.grid)
        return Snapshot(coarse, f, blur, basis, motion.grid) if snapshot else Marched(coarse, f, blur, model)

    c = amplitude * start[0] if snapshot else start
    matching = Matching(basis, motion.grid, c, smoothness, free, history, inner_iterations=16)
    matching.run(((level(factor), iterations) for factor in factors), len(factors), "elastic")
    c = matching.coefficients[None] / amplitude if snapshot else matching.coefficients
    return model.motion_of(motion, c), matching.settled


def _unexplained(result: Result, free: tuple[str, ...], one_state: bool) -> tuple[float, Tensor]:
    """The template's scale, and the projections minus those of the scaled result."""
    p, times = result.scan.projections, result.scan.times
    if one_state:  # The cubic frame is sharper than the projector's own.
        predicted = Rays(result.scan.geometry).through(None, p)(result.frame(times[0]))
    else:
        predicted = p - result.residual
    scale = intensities(predicted, p, p.new_ones(()), free)[0]
    return scale, p - scale * predicted


def _misfit_notes(scan: Scan, noise: float, misfit: float) -> tuple[str, ...]:
    if misfit <= max(1.5 * noise, 0.05 * float(scan.projections.square().mean().sqrt())):
        return ()
    return (
        "the deformed template leaves much of the scan unexplained; look at the difference for flaws, "
        "and check the template's orientation and scale of intensity",
    )
