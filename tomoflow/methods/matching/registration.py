"""Digital volume correlation with cubic B-splines, as De Schryver et al. (2017) use it."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tomoflow.backends.kernels import Sample
from tomoflow.data.grid import Grid
from tomoflow.losses.bending_matrix import Bending
from tomoflow.methods.matching.coarse_to_fine import Matching, intensities
from tomoflow.methods.matching.comparisons import Images
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.autograd import run
from tomoflow.operators.resampling import blurred, halvings, resampled
from tomoflow.operators.strain import fold_notes
from tomoflow.result import Callback, History, Registration
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array
from tomoflow.solvers.conjugate_gradients import dot
from tomoflow.solvers.stochastic_descent import adaptive_descent

METRICS = {"ncc": ("gain", "offset"), "ssd": ()}
OPTIMISERS = {"gauss-newton": 10, "asgd": 500}  # With their iterations per level.
SPACING = 12  # Voxels between nodes.
COARSEST = 12  # Voxels across the first level, at least.
BLUR, LAST_BLUR = 1.0, 0.5  # Voxels. Sharp edges would bias the interpolation.
SAMPLES = 2048


@torch.no_grad()
def register(
    fixed: Array,
    moving: Array,
    motion: Motion | None = None,
    *,
    voxel_size: float | Sequence[float] = 1.0,
    spacing: float | None = None,
    metric: str = "ncc",
    mask: Array | None = None,
    moving_mask: Array | None = None,
    smoothness: float = 1.0,
    optimiser: str = "gauss-newton",
    iterations: int | None = None,
    callback: Callback = None,
) -> Registration:
    """Finds the u for which fixed(x) = moving(x + u(x)), in 2D or 3D: the result's `displacement(1)`.

    u is a cubic B-spline with nodes `spacing` apart, by default 12 voxels. A `motion` gives another gridded
    basis, the voxel size and a start. `metric` is 'ncc', the normalised cross-correlation, or 'ssd', squared
    differences. The masks say which voxels of each image count. `smoothness` scales the penalty on bending.
    `optimiser='asgd'` is the paper's adaptive stochastic gradient descent. `iterations` are per level.
    """
    fixed, moving = _images(fixed, moving)
    free = METRICS[checks.one_of(metric, METRICS, "metric")]
    steps = OPTIMISERS[checks.one_of(optimiser, OPTIMISERS, "optimiser")]
    steps = steps if iterations is None else checks.count(iterations, "iterations")
    grid = Grid(fixed.shape, voxel_size) if motion is None else motion.grid
    basis = splines(grid, spacing) if motion is None else motion.basis
    if not isinstance(basis, bases.Gridded) or grid.shape != fixed.shape:
        raise ValueError(
            f"register needs a motion with nodes on a grid of shape {tuple(fixed.shape)}, "
            f"but got {motion} on {grid}"
        )
    start = torch.zeros(basis.shape(grid), dtype=torch.float64)
    if motion is not None:
        start = torch.tensordot(motion.law(1)[0], motion.coefficients.cpu().double(), 1)
    masks = torch.stack([_mask(mask, fixed, "mask"), _mask(moving_mask, fixed, "moving_mask")])

    smoothness = checks.positive(smoothness, "smoothness")
    matching = Matching(
        basis,
        grid,
        start,
        smoothness,
        free,
        History(callback),
        robust=True,
        inner_iterations=20,
        coarse_tolerance=0.05,
    )
    images = torch.stack([fixed, moving]) / moving.abs().max()
    factors = halvings(max(grid.shape), COARSEST)
    levels = (_level(images, masks, basis, grid, factor) for factor in factors)
    if optimiser == "asgd":
        _descend(matching, levels, len(factors), steps)
    else:
        matching.run(((level, steps) for level in levels), len(factors), "register")

    whole = Images(images, masks, grid, basis, grid)
    before = correlation(whole.image, whole.target, masks.prod(0))
    after = correlation(
        whole.predict(matching.coefficients), whole.target, whole.weights(matching.coefficients)
    )
    found = Motion(grid, basis, laws.Linear(), matching.coefficients[None].to(fixed))
    return Registration(
        fixed=fixed,
        image=moving,
        motion=found,
        method="register",
        converged=matching.settled,
        history=matching.history.entries,
        settings={"metric": metric, "smoothness": smoothness, "optimiser": optimiser, "iterations": steps},
        diagnostics={"ncc_before": before, "ncc": after, "ncc_ratio": after / before if before else math.inf},
        notes=fold_notes(found, torch.ones(1)),
    )


def splines(grid: Grid, spacing: float | None) -> bases.BSpline:
    """With nodes about `spacing` apart."""
    spacing = SPACING * min(grid.voxel_size) if spacing is None else checks.positive(spacing, "spacing")
    if spacing < 2 * min(grid.voxel_size):
        raise ValueError(
            f"spacing is a length of two voxels or more, so at least {2 * min(grid.voxel_size):g}, "
            f"but is {spacing:g}"
        )
    return bases.BSpline([round(extent / spacing) + 1 for extent in grid.extent])


def correlation(a: Tensor, b: Tensor, weights: Tensor) -> float:
    """The normalised cross-correlation."""
    total = float(weights.sum(dtype=torch.float64)) or 1
    a, b = (values - dot(weights, values) / total for values in (a, b))
    return dot(weights * a, b) / (math.sqrt(dot(weights * a, a) * dot(weights * b, b)) or 1)


def _images(fixed: Array, moving: Array) -> tuple[Tensor, Tensor]:
    fixed, moving = (
        checks.finite(checks.as_tensor(image, name), name).detach()
        for image, name in ((fixed, "fixed"), (moving, "moving"))
    )
    if fixed.shape != moving.shape or fixed.ndim not in (2, 3):
        raise ValueError(
            f"fixed has shape {tuple(fixed.shape)} and moving {tuple(moving.shape)}; "
            "pass two 2D or 3D images of one shape"
        )
    for image, name in ((fixed, "fixed"), (moving, "moving")):
        if image.min() == image.max():
            raise ValueError(
                f"{name} is {float(image.max()):g} everywhere, so it shows no motion; check the image"
            )
    return fixed.clone(), moving.to(fixed, copy=True)


def _mask(mask: Array | None, like: Tensor, name: str) -> Tensor:
    inside = (
        torch.ones_like(like) if mask is None else (checks.shaped(mask, tuple(like.shape), name) > 0).to(like)
    )
    if not inside.any():
        raise ValueError(f"{name} is empty; it must be true where the image counts")
    return inside


def _level(images: Tensor, masks: Tensor, basis: bases.Gridded, grid: Grid, factor: float) -> Images:
    coarse = grid.binned(factor)
    images, masks = (
        blurred(resampled(values, grid, coarse), grid.ndim, BLUR if factor > 1 else LAST_BLUR)
        for values in (images, masks)
    )
    # Near the edge of a mask or of the grid, the blur has mixed in what does not count. A mask that is all
    # edge, such as that of a foam's material, can only be softened.
    cores = (4 * masks - 3).clamp(0, 1)
    masks = torch.stack(
        [
            core if core.sum() > mask.sum() / 4 else mask.clamp(0, 1)
            for mask, core in zip(masks, cores, strict=True)
        ]
    )
    for axis, size in enumerate(coarse.shape, start=1):
        if size > 4:
            masks.index_fill_(axis, torch.tensor([0, size - 1], device=masks.device), 0)
    return Images(images, masks, coarse, basis, grid)


def _descend(matching: Matching, levels: Iterator[Images], count: int, iterations: int) -> None:
    """Each gradient is that of the metric on new random voxels."""
    bending, generator = Bending(matching.basis, matching.grid), torch.Generator().manual_seed(0)
    for index, level in enumerate(levels):
        voxel, every = min(level.grid.voxel_size), max(iterations // 10, 1)
        sampled = _SampledMetric(level, matching, bending, generator)
        before = matching.coefficients
        descent = adaptive_descent(sampled.gradient, matching.coefficients, voxel, sampled.curvature)
        for done in range(1, iterations + 1):
            c = matching.coefficients = next(descent)
            if done % every == 0:
                travel, before = math.sqrt(abs(dot(c - before, bending.mass(c - before)))), c
                fraction = (index + done / iterations) / count
                matching.history.record(
                    "register", fraction, level.estimate(c), residual=sampled.residual, step=travel
                )
        matching.settled = travel < 0.1 * voxel


class _SampledMetric:
    def __init__(
        self, level: Images, matching: Matching, bending: Bending, generator: torch.Generator
    ) -> None:
        self.level, self.free, self.bending, self.generator = level, matching.free, bending, generator
        self.voxels, self.residual = level.masks[0].nonzero().T, 1.0
        self.layers = torch.cat([level.image[None], level.masks[1:], level.predict.gradient])
        # A fixed penalty, which smooths the field over about a voxel of the level.
        hold = float(level.predict.gradient.square().mean())
        self.stiffness = matching.smoothness * hold * min(level.grid.voxel_size) ** 4
        # The sums of the rows of the data's Hessian, and the penalty's answer to the roughest field.
        rows = level.predict.pull(level.predict.gradient.square() * level.masks[0]) / self.voxels.shape[1]
        roughest = 1 - 2 * (torch.ones_like(rows).nonzero().sum(1) % 2).view_as(rows).double()
        self.curvature = float(rows.max() + self.stiffness * bending(roughest).abs().max())

    def gradient(self, coefficients: Tensor) -> Tensor:
        level, grid = self.level, self.level.grid
        voxels = self.voxels[:, torch.randint(self.voxels.shape[1], (SAMPLES,), generator=self.generator)]
        first, *others = (
            functions[index] for functions, index in zip(level.predict.functions, voxels, strict=True)
        )
        rest = others[0] if len(others) == 1 else (others[0][:, :, None] * others[1][:, None]).flatten(1)
        u = (coefficients.to(rest).flatten(2) @ rest.T * first.T).sum(1)
        points = voxels + u / u.new_tensor(grid.voxel_size)[:, None]
        sampled = run(Sample(grid.shape, (SAMPLES,), cubic=False), self.layers, points)
        target, weights = level.target[*voxels], level.masks[0][*voxels] * sampled[1]
        gain, offset = intensities(sampled[0], target, weights, self.free)
        residual = weights * (gain * sampled[0] + offset - target)
        self.residual = relative_norm(residual, weights * target)
        pulled = (sampled[2:] * residual / (gain or 1) / SAMPLES)[:, None] * first.T @ rest
        return pulled.reshape(coefficients.shape).cpu().double() + self.stiffness * self.bending(coefficients)
