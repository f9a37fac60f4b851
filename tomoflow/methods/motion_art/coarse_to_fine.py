"""Fits an image and a motion to a scan by Gauss-Newton steps, from coarse to fine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.protocols import spread_views
from tomoflow.data.scan import Scan
from tomoflow.losses.model import Model
from tomoflow.losses.noise import misfit_scale
from tomoflow.methods.motion_art.derivatives import MOST_STORED
from tomoflow.methods.motion_art.descent import descend
from tomoflow.methods.motion_art.level import Level
from tomoflow.methods.still.sart import sweeps
from tomoflow.motion.deformation import Displaced, Matrices
from tomoflow.operators.resampling import binned, halvings, regridded, smoothed
from tomoflow.result import History, interim
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checkpoints import State, remembered
from tomoflow.solvers import Descent
from tomoflow.solvers.gauss_newton import gauss_newton_step

COARSEST = 16  # Voxels across the first level, at least.
# The default last level is the finest whose `cost` is no more than this, or has few voxels.
AFFORDABLE_SAMPLES, FEW_VOXELS = 4e7, 96
INNER_ITERATIONS = 15
VIEWS_PER_VOXEL = 2
DETAIL_STEPS, DETAIL_BLUR, DETAIL_STRENGTH = 10, 1.2, 0.25  # On each of the last two levels.
TOLERANCE = 0.02  # A level ends on a step below this share of its voxel.


@dataclass(frozen=True)
class Fit:
    image: Tensor
    grid: Grid
    """Of the image: the last level's."""
    coefficients: Tensor
    residual: float
    """Of the last level, relative to its projections."""
    settled: bool
    """Whether the steps had become small."""


def fit(
    scan: Scan,
    model: Model,
    binning: Sequence[float],
    history: History,
    stage: str,
    most_steps: int = 20,
    descent: Descent | None = None,
) -> Fit:
    """`binning` holds the factor of each level. The last two weigh detail; the others capture the motion."""
    scan.require_signal()

    def on_level(index: int, factor: float, done: Fit | None) -> State:
        views = thinned_views(scan, model, factor)
        coarse, some, c = (
            binned(scan[views], factor),
            model[views],
            model.start if done is None else done.coefficients,
        )
        if index < len(binning) - 2:
            # Smoothed data fit a smooth image, which feels a motion from afar. But the sample strains and
            # the smoothing does not, and that biases the motion.
            level = Level(smoothed(coarse, 1.0), some, pooled_noise(scan, coarse), blur=0.0, strength=0.03)
        else:
            level = Level(coarse, some, pooled_noise(scan, coarse), DETAIL_BLUR, DETAIL_STRENGTH)

        f = first_image(level, c) if done is None else regridded(done.image, done.grid, coarse.grid)
        x, effort, stuck = level.join(f, c), cost(scan, model, factor), False
        if descent is None:
            most = int(min(max(2.5 * AFFORDABLE_SAMPLES / effort, 5), most_steps))
            steps = newton(level, x, most if level.blur == 0 else min(most, DETAIL_STEPS))
        else:
            steps = descend(level, x, descent, effort, history.entries)
        for share, point in steps:
            stuck, x, previous, (f, c) = point is x, point, c, level.split(point)
            travel, residual = (
                some.travel(c - previous),
                relative_norm(level.residual(x), level.scan.projections, share=scan.share),
            )
            values = {"binning": factor, "residual": residual, "step": travel, **level.terms(x)}
            history.record(
                stage, (index + share) / len(binning), interim(coarse, f, some.motion(c)), **values
            )
        return {"image": f, "coefficients": c, "stuck": stuck}

    done, sizes = None, (model.laws.abs().sum(), model.prior.typical().sum() * model.start.numel())
    stated = f"{stage} of {sizes[0]:.5g} and {sizes[1]:.5g} on {scan.fingerprint}"
    stated += f" by {descent and descent.settings()}"
    for index, factor in enumerate(binning):
        description = f"{stated} at binning {factor}"
        found = remembered(
            f"{stage}, level {index}",
            description,
            scan.checksum,
            history.entries,
            partial(on_level, index, factor, done),
        )
        grid, last = scan.grid if factor == 1 else scan.grid.binned(factor), history.entries[-1]
        settled = not found["stuck"] and last["step"] < 5 * TOLERANCE * min(grid.voxel_size)
        done = Fit(
            found["image"].to(scan.projections), grid, found["coefficients"], last["residual"], settled
        )
    assert done is not None
    return done


def newton(level: Level, x: Tensor, most: int, catch_up: bool = True) -> Iterator[tuple[float, Tensor]]:
    """Yields the share done and the unknowns, which are the same tensor again if no step helps."""
    if catch_up:  # Against a blurred image, the motion would step the wrong way.
        x = gauss_newton_step(level.quadratic(x, hold_motion=True), x, INNER_ITERATIONS // 2)
    for step in range(most):
        before, x = x, gauss_newton_step(level.quadratic(x, hold_motion=False), x, INNER_ITERATIONS)
        yield (step + 1) / most, x
        travel = level.model.travel(level.split(x)[1] - level.split(before)[1])
        if x is before or (travel < TOLERANCE * min(level.scan.grid.voxel_size) and step > 0):
            return


def first_image(level: Level, coefficients: Tensor) -> Tensor:
    p = level.scan.projections
    A = level.model.operator(level.rays, coefficients, p)
    return next(sweeps(A, p, p.new_zeros(level.scan.grid.shape), 10, 1, False))[0]


def pooled_noise(scan: Scan, coarse: Scan) -> float:
    """What is left of the scan's noise once it is binned, or else the model's own error."""
    pooling = math.prod(coarse.geometry.detector) / math.prod(scan.geometry.detector)
    return misfit_scale(scan.projections, share=scan.share, pooling=pooling)


def thinned_views(scan: Scan, model: Model, factor: float) -> Tensor:
    """All views, or on a binned level of a volume no more than its voxels and the laws need."""
    views = len(scan.times)
    enough = max(VIEWS_PER_VOXEL * max(scan.grid.shape[-2:]) / factor, 40 * len(model.start))
    if scan.grid.ndim == 2 or factor == 1 or enough > views / 1.5:
        return torch.arange(views)
    return spread_views(views, int(enough))


def plan(scan: Scan, model: Model, binning: Sequence[float] | None = None) -> list[float]:
    """The given factors, checked, or else halvings down to the finest level that is affordable."""
    if binning is not None:
        factors = checks.as_list(binning, "binning").tolist()
        if min(factors) < 1 or factors != sorted(factors, reverse=True):
            raise ValueError(f"binning must fall towards 1, as in (8, 4, 2), but is {tuple(factors)}")
        return factors
    size = max(scan.grid.shape[-2:])
    factors = halvings(size, COARSEST)[:1]
    while factors[-1] > 1:
        finer = factors[-1] / 2
        if cost(scan, model, finer) > AFFORDABLE_SAMPLES and size / finer >= FEW_VOXELS:
            break
        factors.append(finer)
    return factors


def affordable(scan: Scan, model: Model, binning: list[float], most: float) -> list[float]:
    """The first level, and those after it that cost no more than `most`."""
    return binning[: max(sum(cost(scan, model, factor) <= most for factor in binning), 1)]


def with_headroom(scan: Scan, length: float) -> Scan:
    """The scan on a grid that reaches `length` further along z, each way, where the sample is cut off there.

    Rays that meet material beyond the grid could otherwise be explained only by a false motion.
    """
    if scan.grid.ndim == 2:
        return scan
    rows = scan.share.everywhere(scan.projections.mean(2).cpu().double()).mean(0)
    if rows[[0, -1]].max() < 0.05 * rows.mean():
        return scan
    depth, *plane = scan.grid.shape
    grid = Grid((depth + 2 * math.ceil(length / scan.grid.voxel_size[0]), *plane), scan.grid.voxel_size)
    return scan.but(geometry=replace(scan.geometry, grid=grid))


def cost(scan: Scan, model: Model, factor: float) -> float:
    """The work of one inner iteration on a level, in units of a 2D sample through a mesh."""
    geometry = scan.geometry.binned(factor)
    samples = math.prod(geometry.projection_shape) * max(geometry.grid.shape[-2:])
    deformation = model.deform(model.laws[:1], model.start, torch.arange(1))
    if isinstance(deformation.deformation if isinstance(deformation, Displaced) else deformation, Matrices):
        return samples * (0.25 if geometry.grid.ndim == 2 else 0.5)
    return samples * (1 if geometry.grid.ndim == 2 else 3) * (2 if model.start.shape[1] > MOST_STORED else 1)
