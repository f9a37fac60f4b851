"""A result with an image of its own for each time step."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tomoflow.data.scan import nearest
from tomoflow.motion.laws import locate
from tomoflow.operators import Warp
from tomoflow.operators.projection import Rays
from tomoflow.result.result import Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SequenceResult(Result):
    """`image` is the first frame, and `motion` is None."""

    frame_times: Tensor
    frames: Tensor
    """(step, *shape)"""
    flow: Tensor
    """(step − 1, component, *shape): how far the material moves from each frame to the next, in lengths."""
    source: Tensor | None = None
    """(step − 1, *shape): what each step gains beyond the flow, where a source was looked for."""
    spread: Tensor | None = None
    """(step, *shape): the frames' standard deviation under perturbed data, where that was asked for."""

    @cached_property
    def residual(self) -> Tensor:
        """The measured projections minus those of the nearest frames."""
        A = Rays.of(self.scan).through(None, self.frames)
        A = A.of_sequence(nearest(self.frame_times, self.scan.times), len(self.frames))
        with torch.no_grad():
            return self.scan.masked(self.scan.projections - A(self.frames))

    def frame(self, time: Array) -> Tensor:
        """The object at a time. Between two steps, both are carried there by the flow and blended."""
        warp, frames = Warp(self.scan.grid), []
        for step, part in self._places(time):
            earlier = warp.bind(-part * self.flow[step], held=True)(self.frames[step])
            later = warp.bind((1 - part) * self.flow[step], held=True)(self.frames[step + 1])
            frames.append(earlier.lerp(later, part))
        return _batched(frames, time, self.image)

    def displacement(self, time: Array) -> Tensor:
        """The flow chained into u(x, t), so that the material at x was at x + u in the first frame."""
        warp, places = Warp(self.scan.grid), self._places(time)

        def carried(total: Tensor, flow: Tensor) -> Tensor:
            """By the midpoint rule."""
            return warp.compose(total, warp.compose(-flow, -flow / 2) + flow / 2)

        total, reached, fields = torch.zeros_like(self.flow[0]), 0, {}
        for step, part in sorted(set(places)):
            for flow in self.flow[reached:step]:
                total = carried(total, flow)
            reached, fields[step, part] = step, carried(total, part * self.flow[step])
        return _batched([fields[place] for place in places], time, total)

    def _places(self, time: Array) -> list[tuple[int, float]]:
        """For each time, the step that it lies in and how far through. Outside the steps, the nearest end."""
        steps, parts = locate(self.frame_times, checks.as_precise(time, "time").reshape(-1))
        return list(zip(steps.tolist(), parts[:, 0].tolist(), strict=True))

    def __repr__(self) -> str:
        return f"SequenceResult({self.method}, frames {tuple(self.frames.shape)}, converged={self.converged})"


def _batched(items: list[Tensor], time: Array, like: Tensor) -> Tensor:
    stacked = torch.stack(items) if items else like.new_empty(0)
    return stacked.reshape(*checks.as_precise(time, "time").shape, *like.shape)
