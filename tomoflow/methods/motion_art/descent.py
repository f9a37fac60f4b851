"""A level of `joint` by gradient steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tomoflow.methods.motion_art.level import Level
from tomoflow.solvers import Block, Descent

STEPS, FEWEST_STEPS, AFFORDABLE_SAMPLES = 200, 30, 1e9
CATCHING_UP = 20  # Steps of the image alone.
# Of one step, in the spread that the misfit would leave in an unknown if the others were known.
IMAGE_PACE, MOTION_PACE = 0.5, 6.0


def described(descent: Descent | None) -> dict[str, Any]:
    """For a result's settings."""
    if descent is not None and not isinstance(descent, Descent):
        raise TypeError(f"descent must be a Descent, such as Descent('lbfgs'), but is {descent!r}")
    return {} if descent is None else {"descent": descent.settings()}


def descend(
    level: Level, x: Tensor, descent: Descent, cost: float, log: list[Any]
) -> Iterator[tuple[float, Tensor]]:
    """Yields the share done and the unknowns, last of all with a share of 1. `cost` is a projection's."""
    # The image catches up first: against a blurred one, the motion would step the wrong way.
    image = _Whitened(level, x, hold_motion=True)
    views = len(level.scan.times)
    for _ in replace(descent, steps=CATCHING_UP).minimise(image.loss, image.blocks[:1], views):
        pass
    both = _Whitened(level, level.join(*image.unknowns()), hold_motion=False)
    share = min((descent.batch or views) / views, 1)
    steps = int(min(max(AFFORDABLE_SAMPLES / cost / share, FEWEST_STEPS), STEPS))
    for done in descent.minimise(both.loss, both.blocks, views, steps, log):
        yield done, level.join(*both.unknowns())


class _Whitened:
    """The unknowns in coordinates in which the objective curves about equally in every direction."""

    def __init__(self, level: Level, x: Tensor, hold_motion: bool) -> None:
        self.objective, self.start = level.objective, level.split(x)
        self.roots, self.hold_motion = level.whitening(x, hold_motion), hold_motion
        self.steps = [torch.zeros_like(values) for values in self.start]
        self.blocks = [Block([self.steps[0]], IMAGE_PACE), Block([self.steps[1]], MOTION_PACE)]

    def unknowns(self) -> tuple[Tensor, Tensor]:
        spread = self.objective.motion_weight**0.5
        f, c = (x + spread * root(z) for x, root, z in zip(self.start, self.roots, self.steps, strict=True))
        return f, c

    def loss(self, views: Tensor | None) -> Tensor:
        return self.objective.terms(*self.unknowns(), views).total / self.objective.motion_weight
