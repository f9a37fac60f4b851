"""Dynamic tomography by Jailin and Roux (2018): projection-based DVC, alternated with motion-corrected ART.

Algorithms 1 and 2 are `art`, Algorithm 3 is `pdvc`, and Algorithm 4 is `dyntomo`.
"""

import math

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.losses import MotionART
from tomoflow.losses.model import Model
from tomoflow.methods.motion_art.derivatives import MOST_COUPLED, Explicit
from tomoflow.methods.still.art import art
from tomoflow.methods.still.linear_problem import Problem
from tomoflow.motion import Motion
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import binned, smoothed
from tomoflow.result import Callback, History, Result, interim
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

WORK_PER_SCALE = 3e8  # Samples in one projection, times the alternations that a scale gets by default.


@torch.no_grad()
def pdvc(
    scan: Scan,
    image: Array,
    motion: Motion,
    *,
    iterations: int = 20,
    tolerance: float = 1e-4,
    callback: Callback = None,
) -> Result:
    """Finds the motion of a known reference image by Newton's method, starting from `motion`.

    It stops once a step changes the residual by less than `tolerance` of the projections' norm.
    """
    scan.require_whole("pdvc")
    model, rays, history = _model(scan, motion), Rays.of(scan), History(callback)
    f, p, alpha = Problem(scan, motion).start(image, "image"), scan.masked(scan.projections), model.start
    objective, rho = MotionART(scan, model), p - model.operator(rays, alpha, f)(f)
    for done in range(1, checks.count(iterations, "iterations") + 1):
        alpha = alpha + _newton_step(model, rays, f, alpha, rho)
        old, rho = rho, p - model.operator(rays, alpha, f)(f)
        values = {"residual": relative_norm(rho, p), **objective.terms(f, alpha, predicted=p - rho).numbers()}
        history.record("pdvc", done / iterations, interim(scan, f, model.motion(alpha)), **values)
        if converged := relative_norm(rho - old, p) <= tolerance:
            break
    return Result(
        scan=scan,
        image=f,
        motion=model.motion(alpha),
        method="pdvc",
        converged=converged,
        history=history.entries,
        settings={"iterations": iterations, "tolerance": tolerance},
        notes=scan.notes,
    )


@torch.no_grad()
def dyntomo(
    scan: Scan,
    motion: Motion,
    *,
    scales: int | None = None,
    iterations: int | None = None,
    sweeps: int = 2,
    tolerance: float = 0.005,
    callback: Callback = None,
) -> Result:
    """Finds the image and `motion`'s coefficients, from projections smoothed by 2^scales, …, 2, 1 pixels.

    At each scale it alternates `sweeps` of ART from an empty image with one step of P-DVC, until a step
    is below `tolerance` of the smoothing or `iterations` are done: by default 25, and fewer where a
    scale is costly.
    """
    scan.require_whole("dyntomo")
    model, history = _model(scan, motion), History(callback)
    default = max(round(math.log2(max(scan.grid.shape[-2:]) / 32)), 0)
    scales = default if scales is None else checks.count(scales, "scales", 0)
    alpha = model.start
    for scale in range(scales, -1, -1):
        blurred = binned(smoothed(scan, 2**scale), 2**scale)
        objective, p, voxel = (
            MotionART(blurred, model),
            blurred.masked(blurred.projections),
            min(blurred.grid.voxel_size),
        )
        affordable = int(min(max(WORK_PER_SCALE / p.numel() / max(blurred.grid.shape), 2), 25))
        most = affordable if iterations is None else checks.count(iterations, "iterations")
        for done in range(1, most + 1):
            # ART favours the views that it saw last. In one fixed order, that would bias every step alike.
            volume = art(blurred, model.motion(alpha), iterations=sweeps, seed=len(history.entries))
            f, rho = volume.image, volume.residual
            step = _newton_step(model, objective.rays, f, alpha, rho)
            terms = objective.terms(f, alpha, predicted=p - rho).numbers()
            alpha, travel = alpha + step, model.travel(step)
            fraction = (scales - scale + done / most) / (scales + 1)
            history.record(
                "dyntomo",
                fraction,
                volume,
                binning=2**scale,
                residual=relative_norm(rho, p),
                step=travel,
                **terms,
            )
            if travel < tolerance * voxel:
                break
    return Result(
        scan=scan,
        image=f,
        motion=model.motion(alpha),
        method="dyntomo",
        converged=travel < max(tolerance, 0.1) * voxel,
        history=history.entries,
        settings={"scales": scales, "iterations": iterations, "sweeps": sweeps, "tolerance": tolerance},
        notes=scan.notes,
    )


def _model(scan: Scan, motion: Motion) -> Model:
    model = Model.of(motion, scan)
    if model.start.numel() > MOST_COUPLED:
        raise ValueError(
            f"P-DVC factors a matrix over all {model.start.numel()} coefficients, "
            f"and takes up to {MOST_COUPLED}; use fewer nodes or laws, or use joint"
        )
    return model


def _newton_step(model: Model, rays: Rays, f: Tensor, alpha: Tensor, rho: Tensor) -> Tensor:
    """Equations 12 to 15. Where the projections do not see a coefficient, it stays as it is."""
    S = Explicit(model, rays, f, alpha)
    levers = model.prior.levers.expand_as(alpha).flatten() * model.amplitudes().expand_as(alpha).flatten()
    H, b = S.normal() / levers / levers[:, None], S.T(rho).flatten() / levers
    return (torch.linalg.pinv(H, rtol=1e-6, hermitian=True) @ b / levers).view_as(alpha)
