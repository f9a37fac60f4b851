"""Primal-dual iterations on the objective of frames and flow, at one resolution.

Each unknown is a block with the duals of its own terms, and one more dual couples the blocks. Moving the
frames alone is scheme (22) of Burger et al. (2017), and the flow alone is scheme (23). The steps are
diagonal, from the sums of the operators' coefficients (Pock and Chambolle, 2011),
with each dual scaled by its bound.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.losses import OpticalFlow
from tomoflow.losses.noise import misfit_scale
from tomoflow.losses.variation import DualVariation, magnitude
from tomoflow.methods.still.linear_problem import ray_weights
from tomoflow.operators.differences import Differences
from tomoflow.operators.resampling import regridded
from tomoflow.operators.transport import Advection
from tomoflow.result.result import relative_norm

# The balance of the steps, which sets the speed and not the convex problems' answers.
DUAL_STEP = 6.0
FLOW_STEP = 4.0  # Voxels of flow that count as one unit of intensity.
RELINEARISE = 5  # Iterations.
STRIDE = 25  # Iterations from one report to the next.


@dataclass(frozen=True)
class Estimate:
    """The unknowns, in the user's units."""

    grid: Grid
    frames: Tensor
    flow: Tensor
    source: Tensor | None

    def on(self, grid: Grid) -> "Estimate":
        frames, flow = (regridded(values, self.grid, grid) for values in (self.frames, self.flow))
        source = None if self.source is None else regridded(self.source, self.grid, grid)
        return Estimate(grid, frames, flow, source)

    def change(self, before: "Estimate") -> float:
        """Of the frames, and of what the flow carries, relative to the frames."""
        carried = Advection.of(self.frames[1:], self.grid, False)(self.flow - before.flow)
        return relative_norm(self.frames - before.frames, self.frames) + relative_norm(carried, self.frames)


@dataclass(frozen=True)
class Course:
    """How a flow may vary in time: it is `amplitudes` (step, field) times fields, whose TV has `costs`."""

    amplitudes: Tensor
    costs: Tensor

    @classmethod
    def free(cls, steps: int) -> "Course":
        return cls(torch.eye(steps), torch.ones(steps))


class Frames:
    """u ≥ 0, with the data term and TV(u)."""

    def __init__(self, objective: OpticalFlow, frames: Tensor) -> None:
        self.objective, self.value = objective, frames / objective.scale
        self.ahead, (self.A, self.m) = self.value.clone(), objective.measurement(frames)
        # A quadratic term's dual has no bound, and is about as large as the residual.
        self.noise = misfit_scale(self.m, share=self.A.share) or 1.0
        self.bound = objective.data_weight.to(frames) * (self.noise if objective.power == 2 else 1)
        self.dual, self.dual_step = torch.zeros_like(self.m), DUAL_STEP * ray_weights(self.A)
        D = Differences(objective.grid)
        self.variation = DualVariation(D, 1, DUAL_STEP / 2, frames)
        self.load = self.A.T(self.bound.expand_as(self.m)) + objective.image_weight * 2 * D.grid.ndim

    def couple(self, size: float) -> None:
        self.step = (DUAL_STEP * (self.load + self.objective.coupling * size)).reciprocal_()

    def descend(self, force: Tensor) -> None:
        self.dual.addcmul_(self.dual_step, self.A(self.ahead).sub_(self.m))
        if self.objective.power == 1:
            self.dual.clamp_(-1, 1)
        else:
            self.dual /= 1 + self.dual_step * self.noise
        gradient = self.A.T(self.bound * self.dual).add_(force, alpha=self.objective.coupling)
        gradient.add_(self.variation.ascend(self.ahead), alpha=self.objective.image_weight)
        value = torch.addcmul(self.value, self.step, gradient, value=-1, out=gradient).clamp_(min=0)
        self.value, self.ahead = value, self.value.lerp_(value, 2)


class Flow:
    """The fields of a course, with TV of each of their components."""

    def __init__(self, objective: OpticalFlow, flow: Tensor, course: Course) -> None:
        self.objective, self.amplitudes = objective, course.amplitudes.to(flow)
        # Of the fields that give this flow, the cheapest.
        leeway = course.costs.double() ** -2
        fitting = leeway[:, None] * torch.linalg.pinv(course.amplitudes.double() * leeway)
        self.value = torch.tensordot(fitting.to(flow), flow / objective.voxel, 1)
        self.ahead, ndim = self.value.clone(), objective.grid.ndim
        weights = objective.flow_weight * course.costs.to(flow) * self.amplitudes.sum(0)
        self.weights = weights.reshape(-1, *[1] * (ndim + 1))
        D, step = Differences(objective.grid), DUAL_STEP / FLOW_STEP / 2
        self.variation = DualVariation(D, 1, step, self.value, objective.flow_rounding)

    def of(self, fields: Tensor) -> Tensor:
        return torch.tensordot(self.amplitudes, fields, 1)

    def couple(self, sizes: Tensor) -> None:
        load = self.objective.coupling * torch.tensordot(self.amplitudes.T, sizes, 1)
        self.step = FLOW_STEP / DUAL_STEP / (load + 2 * self.objective.grid.ndim * self.weights)

    def descend(self, force: Tensor) -> None:
        gradient = torch.tensordot(self.objective.coupling * self.amplitudes.T, force, 1)
        gradient.addcmul_(self.weights, self.variation.ascend(self.ahead)).mul_(self.step)
        self.value = self.value - gradient
        self.ahead = self.value - gradient


class Source:
    """S, whose norm over time shrinks in each voxel."""

    def __init__(self, objective: OpticalFlow, source: Tensor) -> None:
        self.value = self.ahead = source / objective.scale
        self.threshold = objective.source_weight * math.sqrt(len(source)) / objective.coupling / DUAL_STEP

    def descend(self, force: Tensor) -> None:
        value = self.value - force / DUAL_STEP
        value *= (1 - self.threshold / magnitude(value)).clamp_(min=0)
        self.value, self.ahead = value, 2 * value - self.value


class Scheme:
    """The blocks that move. The flow does if it has a `course`, and any source moves with the frames.

    Moving both together is not convex. The coupling is then linearised anew every few iterations, as in
    Valkonen (2014).
    """

    def __init__(
        self, objective: OpticalFlow, start: Estimate, course: Course | None, *, hold_frames: bool = False
    ) -> None:
        self.objective, self.estimate = objective, start
        self.frames = None if hold_frames else Frames(objective, start.frames)
        self.flow = None if course is None else Flow(objective, start.flow, course)
        self.source = None if hold_frames or start.source is None else Source(objective, start.source)
        self.dual = torch.zeros_like(start.frames[1:])
        self.linearise()

    def linearise(self) -> None:
        """About the present frames and flow. With the frames held, this is a warping step."""
        objective, held = self.objective, self.estimate
        u = self.frames.value if self.frames else held.frames / objective.scale
        v = self.flow.of(self.flow.value) if self.flow else held.flow / objective.voxel
        self.transport, load = objective.transport(v), torch.zeros(()).to(u) + bool(self.source)
        self.constant = torch.zeros(()).to(u)
        if self.frames:
            self.frames.couple(self.transport.size())
            load = load + self.transport.size()
        else:
            self.constant = self.transport(u) - (0 if held.source is None else held.source / objective.scale)
        if self.flow:
            self.advection: Advection = self.transport.by_flow(u)
            sizes = self.advection.sizes()
            self.flow.couple(sizes)
            self.constant, load = self.constant - self.advection(v), load + FLOW_STEP * sizes.sum(1)
        self.dual_step = DUAL_STEP / load.clamp(min=1e-3)

    def iterate(self) -> None:
        mismatch = self.constant
        if self.frames:
            mismatch = self.transport(self.frames.ahead).add_(mismatch)
        if self.flow:
            mismatch = self.advection(self.flow.of(self.flow.ahead)).add_(mismatch)
        if self.source:
            mismatch -= self.source.ahead
        self.dual.addcmul_(self.dual_step, mismatch)
        if self.objective.rounding:
            self.dual /= 1 + self.dual_step * self.objective.rounding
        self.dual.clamp_(-1, 1)
        if self.frames:
            self.frames.descend(self.transport.T(self.dual))
        if self.flow:
            self.flow.descend(self.advection.T(self.dual))
        if self.source:
            self.source.descend(-self.dual)

    def run(self, iterations: int, tolerance: float) -> Iterator[float]:
        """Updates `estimate` every few iterations and yields its change, until that is below `tolerance`."""
        for done in range(1, iterations + 1):
            self.iterate()
            if self.frames and self.flow and done % RELINEARISE == 0:
                self.linearise()
            if done % STRIDE == 0 or done == iterations:
                before, self.estimate = self.estimate, self._current()
                yield (change := self.estimate.change(before))
                if change < tolerance:
                    return

    def _current(self) -> Estimate:
        estimate, objective = self.estimate, self.objective
        if self.frames:
            estimate = replace(estimate, frames=self.frames.value * objective.scale)
        if self.flow:
            estimate = replace(estimate, flow=self.flow.of(self.flow.value) * objective.voxel)
        if self.source:
            estimate = replace(estimate, source=self.source.value * objective.scale)
        return estimate
