"""What the picture, the page, the animation and the log have in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from tomoflow.data.grid import Grid

AXIS_NAMES = "zyx"
WHITE_PERCENTILE = 99.9  # Of an image's values, which is drawn as white.
MATERIAL_LEVEL = 0.1  # Of an image's largest value, from which a voxel counts as part of the sample.


@dataclass(frozen=True)
class Plane:
    """A plane through an image."""

    caption: str
    """Where it lies, as the end of a title."""
    cut: Any
    """The index that takes it from the image."""
    axes: tuple[int, int]
    """The image's axes that run down and across it."""


WHOLE_2D_IMAGE = Plane("", ..., (0, 1))


def white_level(values: Tensor) -> float:
    """The value that is drawn as white. It is always positive."""
    return abs(float(np.percentile(values.cpu(), WHITE_PERCENTILE))) or 1.0


def fullest_slice(image: Tensor) -> int:
    """The index of the slice with the largest sum of squares, and 0 for a 2D image."""
    if image.ndim != 3:
        return 0
    return int(image.square().sum((1, 2)).argmax())


def median_index(weights: Tensor) -> int:
    """The index at which the running sum of `weights` reaches half their total."""
    return int((weights.cumsum(0) < weights.sum() / 2).sum())


def plane_extent(grid: Grid, axes: tuple[int, int]) -> tuple[float, float, float, float]:
    """The left, right, bottom and top of the plane along two of a grid's axes, as `imshow` takes them."""
    half_height, half_width = (grid.extent[axis] / 2 for axis in axes)
    return -half_width, half_width, half_height, -half_height
