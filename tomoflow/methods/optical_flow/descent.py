"""Gradient steps on the objective of frames and flow, at one resolution."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tomoflow.losses import OpticalFlow
from tomoflow.methods.optical_flow.primal_dual import FLOW_STEP, Course, Estimate
from tomoflow.operators.resampling import blurred, gaussian
from tomoflow.solvers import Block, Descent

STEPS = 300
SOFTNESS = 0.003  # L-BFGS would stop at the first kink.
PACE = 0.02  # Of the frames, in the objective's scale.
# Frames that are tied to each other move slowly one by one, and so does a flow that is tied to its
# neighbours. Steps are therefore taken in smoothed copies too: over so many time steps, and voxels.
DURATIONS, WIDTHS = (2.0,), (2.0, 6.0)


def descend(
    objective: OpticalFlow, start: Estimate, course: Course | None, descent: Descent, log: list[Any]
) -> Iterator[tuple[float, Estimate]]:
    """Yields the share done and the estimate. The flow moves only if it has a `course`."""
    smooth = copy(objective)
    smooth.softness = SOFTNESS if descent.searches else 0
    ndim, like = start.grid.ndim, start.frames
    blurs = [gaussian(len(like), duration).to(like) * duration**0.5 for duration in DURATIONS]
    frames = [torch.zeros_like(like) for _ in range(len(blurs) + 1)]
    sources = [] if start.source is None else [torch.zeros_like(start.source)]
    blocks = [Block([*frames, *sources], PACE)]
    if course is not None:
        amplitudes = FLOW_STEP * course.amplitudes.to(like) / course.costs.to(like)
        fields = [like.new_zeros(amplitudes.shape[1], *start.flow.shape[1:]) for _ in range(len(WIDTHS) + 1)]
        blocks.append(Block(fields, PACE))

    def estimate() -> Estimate:
        change = frames[0] + sum(
            torch.tensordot(blur, z, 1) for blur, z in zip(blurs, frames[1:], strict=True)
        )
        # Mirrored at zero, since a clamp would leave no gradient by which to come back.
        found = replace(start, frames=(start.frames + objective.scale * (change + 1e-6)).abs())
        if start.source is not None:
            found = replace(found, source=start.source + objective.scale * sources[0])
        if course is None:
            return found
        change = fields[0] + sum(blurred(z, ndim, width) for width, z in zip(WIDTHS, fields[1:], strict=True))
        return replace(found, flow=start.flow + objective.voxel * torch.tensordot(amplitudes, change, 1))

    def loss(views: Tensor | None) -> Tensor:
        found = estimate()
        return smooth(found.frames, found.flow, found.source, views=views).total

    for share in descent.minimise(loss, blocks, len(objective.scan.times), STEPS, log):
        yield share, estimate()
