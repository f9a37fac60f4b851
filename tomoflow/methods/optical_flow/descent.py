"""Gradient steps on the objective of frames and flow, at one resolution."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tomoflow.losses import OpticalFlow
from tomoflow.methods.optical_flow.primal_dual import FLOW_STEP
from tomoflow.methods.optical_flow.stopping import GRADIENT_STEPS
from tomoflow.methods.optical_flow.unknowns import Estimate, TimeBasis
from tomoflow.operators.resampling import blurred, gaussian
from tomoflow.solvers import Block, Descent

SOFTNESS = 0.003  # Rounds the objective's kinks, since L-BFGS would stop at the first one.
PACE = 0.02  # The size of a step of the frames, in the objective's scale. The flow's fields share it.
FRAME_OFFSET = 1e-6  # Added to the frames before they are mirrored at zero, in the objective's scale.
# Frames that are tied to each other move slowly one by one, and so does a flow that is tied to its
# neighbours. Steps are therefore taken in smoothed copies too.
FRAME_BLUR_DURATION = 2.0  # Time steps.
FLOW_BLUR_WIDTHS = (2.0, 6.0)  # Voxels.


def gradient_steps(
    objective: OpticalFlow, start: Estimate, time_basis: TimeBasis | None, descent: Descent, log: list[Any]
) -> Iterator[tuple[float, Estimate]]:
    """Minimises `objective` by `descent`, and yields the fraction done with the estimate so far.

    The flow moves only if it has a `time_basis`. `log` is the history that checkpoints keep.
    """
    softened = copy(objective)
    softened.softness = SOFTNESS if descent.searches else 0
    variables = _Variables(objective, start, time_basis)

    def loss(views: Tensor | None) -> Tensor:
        estimate = variables.estimate()
        return softened(estimate.frames, estimate.flow, estimate.source, views=views).total

    for done in descent.minimise(loss, variables.blocks, len(objective.scan.times), GRADIENT_STEPS, log):
        yield done, variables.estimate()


class _Variables:
    """What the descent moves: changes from the start, in the objective's units, some of them smoothed."""

    def __init__(self, objective: OpticalFlow, start: Estimate, time_basis: TimeBasis | None) -> None:
        self.objective = objective
        self.start = start
        like = start.frames

        self.time_blur = gaussian(len(like), FRAME_BLUR_DURATION).to(like) * FRAME_BLUR_DURATION**0.5
        self.frames = torch.zeros_like(like)
        self.frames_to_blur = torch.zeros_like(like)
        intensities = [self.frames, self.frames_to_blur]
        if start.source is not None:
            self.source = torch.zeros_like(start.source)
            intensities.append(self.source)
        self.blocks = [Block(intensities, PACE)]

        self.flow_moves = time_basis is not None
        if time_basis is not None:
            self.amplitudes = FLOW_STEP * time_basis.amplitudes.to(like) / time_basis.costs.to(like)
            self.fields = like.new_zeros(self.amplitudes.shape[1], *start.flow.shape[1:])
            self.fields_to_blur = [torch.zeros_like(self.fields) for _ in FLOW_BLUR_WIDTHS]
            self.blocks.append(Block([self.fields, *self.fields_to_blur], PACE))

    def estimate(self) -> Estimate:
        """The start with the present changes, in the user's units."""
        start = self.start
        scale = self.objective.scale
        frame_change = self.frames + torch.tensordot(self.time_blur, self.frames_to_blur, 1)
        # Mirrored at zero, since a clamp would leave no gradient by which to come back.
        estimate = replace(start, frames=(start.frames + scale * (frame_change + FRAME_OFFSET)).abs())
        if start.source is not None:
            estimate = replace(estimate, source=start.source + scale * self.source)
        if self.flow_moves:
            pairs = zip(self.fields_to_blur, FLOW_BLUR_WIDTHS, strict=True)
            smooth_change = sum(blurred(fields, start.grid.ndim, width) for fields, width in pairs)
            flow_change = torch.tensordot(self.amplitudes, self.fields + smooth_change, 1)
            estimate = replace(estimate, flow=start.flow + self.objective.voxel * flow_change)
        return estimate
