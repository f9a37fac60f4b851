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
    """A sequence of frames, and the flow from each to the next, as `optical_flow` gives them.

    `image` is the first frame, and `motion` is None.
    """

    frame_times: Tensor
    """(step,): the time of each frame."""
    frames: Tensor
    """(step, *shape): the sample at each of those times, in attenuation per unit of length."""
    flow: Tensor
    """(step − 1, component, *shape): how far the material moves from each frame to the next, in lengths."""
    source: Tensor | None = None
    """(step − 1, *shape): what each step gains beyond the flow, where a source was looked for."""
    spread: Tensor | None = None
    """(step, *shape): the frames' standard deviation under perturbed data, where that was asked for."""

    @cached_property
    def residual(self) -> Tensor:
        """(view, [row,] column): the measured projections minus those of the frame nearest in time."""
        of_one_frame = Rays.of(self.scan).through(None, self.frames)
        frame_of_view = nearest(self.frame_times, self.scan.times)
        project = of_one_frame.of_sequence(frame_of_view, len(self.frames))
        with torch.no_grad():
            return self.scan.masked(self.scan.projections - project(self.frames))

    def frame(self, time: Array) -> Tensor:
        """Computes the sample at a time. The flow carries the two nearest frames there, and they are blended.

        Args:
            time: One time, or an array of times. One outside `frame_times` counts as the nearest end.

        Returns:
            (*time's shape, *shape), in attenuation per unit of length.
        """
        warp = Warp(self.scan.grid)
        frames = []
        for step, fraction in self._places(time):
            earlier = warp.bind(-fraction * self.flow[step], held=True)(self.frames[step])
            later = warp.bind((1 - fraction) * self.flow[step], held=True)(self.frames[step + 1])
            frames.append(earlier.lerp(later, fraction))
        return _batched(frames, time, self.image)

    def displacement(self, time: Array) -> Tensor:
        """Chains the flow into u(x, t), so that the material at x was at x + u in the first frame.

        Args:
            time: One time, or an array of times. One outside `frame_times` counts as the nearest end.

        Returns:
            (*time's shape, component, *shape), in lengths.
        """
        warp = Warp(self.scan.grid)
        places = self._places(time)

        def advanced(displacement: Tensor, flow: Tensor) -> Tensor:
            """The displacement after one more flow, which is followed backwards by the midpoint rule."""
            backwards = warp.compose(-flow, -flow / 2) + flow / 2
            return warp.compose(displacement, backwards)

        # The times are visited in order, so that each step's flow is chained only once.
        chained = torch.zeros_like(self.flow[0])
        steps_chained = 0
        by_place = {}
        for step, fraction in sorted(set(places)):
            for flow in self.flow[steps_chained:step]:
                chained = advanced(chained, flow)
            steps_chained = step
            by_place[step, fraction] = advanced(chained, fraction * self.flow[step])
        return _batched([by_place[place] for place in places], time, chained)

    def _places(self, time: Array) -> list[tuple[int, float]]:
        """For each time, the step that it lies in and how far through. Outside the steps, the nearest end."""
        steps, fractions = locate(self.frame_times, checks.as_precise(time, "time").reshape(-1))
        return list(zip(steps.tolist(), fractions[:, 0].tolist(), strict=True))

    def __repr__(self) -> str:
        return f"SequenceResult({self.method}, frames {tuple(self.frames.shape)}, converged={self.converged})"


def _batched(items: list[Tensor], time: Array, like: Tensor) -> Tensor:
    """Stacks one item for each time into (*time's shape, *like's shape)."""
    stacked = torch.stack(items) if items else like.new_empty(0)
    return stacked.reshape(*checks.as_precise(time, "time").shape, *like.shape)
