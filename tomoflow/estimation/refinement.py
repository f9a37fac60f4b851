"""The finer levels, which refine a motion whose kind the coarse levels have found.

An elimination costs a solve for each value, which a fine level cannot afford. But it only shapes the steps:
the gradient decides where they end. So it is made on a miniature, on the last coarse level's grid. That has
the sample's shapes, the fine level's texture in each place, and as much noise for each voxel.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.estimation.blocks import offered_blocks
from tomoflow.estimation.model.level import Level
from tomoflow.estimation.model.noise import Noise
from tomoflow.estimation.model.sensitivities import Sensitivities
from tomoflow.estimation.model.unknowns import Block, Unknowns
from tomoflow.estimation.proposals import bumps_in_use
from tomoflow.estimation.rounds import Estimate, Report, on_level, stepped, with_noise
from tomoflow.estimation.steps.elimination import Elimination, eliminate, enough_views, fast_curvatures
from tomoflow.estimation.steps.image_system import STEP_ITERATIONS
from tomoflow.estimation.tuning import HARMLESS, NEGLIGIBLE
from tomoflow.estimation.uncertainty import blurring_error
from tomoflow.operators.resampling import blurred, resampled

FINEST_BINNING = 2  # It finds a motion to a tenth of a voxel, at a sixteenth of the cost in a volume.
LEAST_STEP = 1.2  # A further level must be finer by this factor.
TEXTURE_WIDTH = 1.5  # In voxels. What a Gaussian of this width removes is the top of the passband.
MOVING_TABLES = ("fields", "amplitudes", "turn", "stage")  # Whose values move the sample or the stage.


def finer_level(level: Level, estimate: Estimate, travel: float) -> Level | None:
    """The level after this one, or None if it could not sharpen the image or would not fit in memory.

    This level has moved the sample by `travel`, and the next would move it about half as far. It would also
    mend the bias of interpolation, and what this one is too coarse to see.
    """
    problem = level.problem
    unseen = 0.0 if estimate.errors is None else blurring_error(level.space, estimate.errors)
    remaining_error = max(travel / 2, NEGLIGIBLE * level.voxel, unseen)
    is_finest = level.binning < LEAST_STEP * FINEST_BINNING
    if is_finest or remaining_error < HARMLESS * level.full_voxel:
        return None
    factor = level.factor * max(0.5, FINEST_BINNING / level.binning)

    geometry = problem.scan.geometry.binned(factor)
    views = enough_views(geometry, problem.stage.is_tall)
    blocks = offered_blocks(level, estimate.unknowns, estimate.variances)
    needs_each_view = any(block.variance and _moves_each_view(block) for block in blocks)
    takes_all = needs_each_view or 2 * len(views) > geometry.views
    held = geometry if takes_all else geometry[views]
    if factor < 1 and not (problem.original and problem.original.has_room_for(held)):
        return None
    return Level(problem, factor, None if takes_all else views)


def refining_round(level: Level, estimate: Estimate, coarse: Level, report: Report) -> Estimate:
    """A round that keeps the laws, the carriers and the beam. `coarse` is the last level that did not.

    It proposes no bump. The residual pulls hardest where the image has not converged, and without the
    elimination's images that cannot be told from a motion.
    """
    solved, noise = with_noise(level, on_level(level, estimate.unknowns))
    unknowns = replace(solved.unknowns, bumps=bumps_in_use(solved.unknowns, estimate.variances))
    offered = offered_blocks(level, unknowns, estimate.variances)
    blocks = [block for block in offered if _is_refined(block, level)]
    if not any(block.slow for block in blocks):
        return replace(estimate, unknowns=unknowns)
    held = tuple(block for block in offered if not _is_refined(block, level))
    unknowns = replace(unknowns, held=held).with_blocks(blocks)

    elimination = _of_miniature(level, unknowns, blocks, noise, coarse)
    refined = stepped(level, unknowns, blocks, noise, elimination, report)
    return replace(refined, variances={block.name: block.variance for block in held} | refined.variances)


def _moves_each_view(block: Block) -> bool:
    return block.table in MOVING_TABLES and block.has_fast_values


def _is_refined(block: Block, level: Level) -> bool:
    if _moves_each_view(block):
        return level.scan.geometry.views == len(level.times)
    return block.table in (*MOVING_TABLES, "rings")


def _of_miniature(
    level: Level, unknowns: Unknowns, blocks: list[Block], noise: Noise, coarse: Level
) -> Elimination:
    """An elimination of the `blocks` on the `coarse` level's grid, scaled to stand for this level's."""
    grid = coarse.scan.grid
    white = coarse.noise(torch.zeros_like(coarse.scan.projections))
    # Each of its voxels is to say as much about a shift by its own width as one of the level's does.
    gain = unknowns.image.numel() / math.prod(grid.shape) * (coarse.voxel / level.voxel) ** 2

    def as_telling(small: Tensor, part: Tensor) -> Tensor:
        wanted = _information(level, replace(unknowns, image=part), noise) / gain
        return small * math.sqrt(wanted / (_information(coarse, replace(unknowns, image=small), white) or 1))

    shapes = blurred(unknowns.image, grid.ndim, TEXTURE_WIDTH)
    texture = unknowns.image - shapes
    miniature = as_telling(resampled(shapes, level.scan.grid, grid), shapes)
    miniature += as_telling(_picked(texture, grid.shape), texture)

    # The image is to follow a change only as far as it does in one of the level's steps.
    found = eliminate(coarse, replace(unknowns, image=miniature), blocks, white, STEP_ITERATIONS)
    sensitivities = Sensitivities(level, unknowns, level.operator(unknowns, math.inf))
    return replace(
        found,
        curvature=gain * found.curvature,
        whitening=found.whitening / math.sqrt(gain),
        images=None,
        fast_curvatures=fast_curvatures(blocks, sensitivities, noise),
        unknowns=unknowns,
    )


def _information(level: Level, unknowns: Unknowns, noise: Noise) -> float:
    """The curvature by a shift of the sample, if the image were known."""
    sensitivities = Sensitivities(level, unknowns, level.operator(unknowns, math.inf))
    return float(noise(sensitivities.of_shifts).square().sum(dtype=torch.float64))


def _picked(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The image at the voxels of a coarser grid. Its detail aliases, and so keeps its strength."""
    for axis, size in enumerate(shape):
        places = (torch.arange(size, device=image.device) + 0.5) * image.shape[axis] / size
        image = image.index_select(axis, places.long())
    return image
