"""Gradient steps on one level of a fit, in place of Gauss-Newton's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tomoflow.methods.motion_art.level import Level
from tomoflow.solvers import Block, Descent

# By default a level gets as many steps as keep their summed `cost` to this, within the limits.
AFFORDABLE_COST = 1e9
MIN_STEPS = 30
MAX_STEPS = 200
CATCH_UP_STEPS = 20  # Of the image alone, before those.

# The size of one step, in units of the spread that the misfit would leave in an unknown if the others
# were known.
IMAGE_PACE = 0.5
MOTION_PACE = 6.0


def described(descent: Descent | None) -> dict[str, Any]:
    """Checks a `descent` argument, and returns what it adds to a result's settings."""
    if descent is None:
        return {}
    if not isinstance(descent, Descent):
        raise TypeError(f"descent must be a Descent, such as Descent('lbfgs'), but is {descent!r}")
    return {"descent": descent.settings()}


def gradient_steps(
    level: Level, unknowns: Tensor, descent: Descent, cost: float, log: list[Any]
) -> Iterator[tuple[float, Tensor]]:
    """Improves the image and the motion, and yields the fraction done with the unknowns so far.

    The last fraction is 1. `cost` is that of projecting all views, and `log` is the history that
    checkpoints keep.
    """
    views = len(level.scan.times)
    # The image catches up first: against a blurred one, the motion would step the wrong way.
    image_only = _Whitened(level, unknowns, hold_motion=True)
    for _ in replace(descent, steps=CATCH_UP_STEPS).minimise(
        image_only.loss, [image_only.image_block], views
    ):
        pass

    both = _Whitened(level, level.join(*image_only.unknowns()), hold_motion=False)
    batch_share = min((descent.batch or views) / views, 1)
    steps = int(min(max(AFFORDABLE_COST / cost / batch_share, MIN_STEPS), MAX_STEPS))
    for done in descent.minimise(both.loss, [both.image_block, both.motion_block], views, steps, log):
        yield done, level.join(*both.unknowns())


class _Whitened:
    """A change of the unknowns, in coordinates in which the objective curves about equally everywhere."""

    def __init__(self, level: Level, unknowns: Tensor, hold_motion: bool) -> None:
        self.objective = level.objective
        self.start_image, self.start_coefficients = level.split(unknowns)
        self.image_root, self.motion_root = level.whitening(unknowns, hold_motion)
        self.image_change = torch.zeros_like(self.start_image)
        self.motion_change = torch.zeros_like(self.start_coefficients)
        self.image_block = Block([self.image_change], IMAGE_PACE)
        self.motion_block = Block([self.motion_change], MOTION_PACE)

    def unknowns(self) -> tuple[Tensor, Tensor]:
        """The image and the coefficients, with the present change."""
        spread = self.objective.motion_weight**0.5
        image = self.start_image + spread * self.image_root(self.image_change)
        coefficients = self.start_coefficients + spread * self.motion_root(self.motion_change)
        return image, coefficients

    def loss(self, views: Tensor | None) -> Tensor:
        """The objective on some views or all, in units of the misfit's variance."""
        return self.objective.terms(*self.unknowns(), views).total / self.objective.motion_weight
