"""Objects as functions of coordinates (component, ...) that run from −1 to 1."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

Shape: TypeAlias = Callable[[Tensor], Tensor]

# Shepp and Logan (1974), with the contrast of Toft (1996).
# Each ellipse has a value, then centre and half-axes as (y, x), then degrees.
HEAD = (
    (1.0, (0.0, 0.0), (0.92, 0.69), 0),
    (-0.8, (0.0184, 0.0), (0.874, 0.6624), 0),
    (-0.2, (0.0, 0.22), (0.31, 0.11), -18),
    (-0.2, (0.0, -0.22), (0.41, 0.16), 18),
    (0.1, (-0.35, 0.0), (0.25, 0.21), 0),
    (0.1, (-0.1, 0.0), (0.046, 0.046), 0),
    (0.1, (0.1, 0.0), (0.046, 0.046), 0),
    (0.1, (0.605, -0.08), (0.023, 0.046), 0),
    (0.1, (0.606, 0.0), (0.023, 0.023), 0),
    (0.1, (0.605, 0.06), (0.046, 0.023), 0),
)


def shepp_logan(points: Tensor) -> Tensor:
    """The head phantom, at `points` (component, ...). In 3D each ellipse is an ellipsoid about z = 0."""
    total = torch.zeros_like(points[0])
    for value, centre, half_axes, degrees in HEAD:
        y = points[-2] - centre[0]
        x = points[-1] - centre[1]
        cos = math.cos(math.radians(degrees))
        sin = math.sin(math.radians(degrees))
        in_plane = ((y * cos + x * sin) / half_axes[0]) ** 2 + ((x * cos - y * sin) / half_axes[1]) ** 2
        along_z = (points[:-2] / max(half_axes)).square().sum(0)
        total += value * (in_plane + along_z <= 1)
    return total.clamp(min=0)


def checkerboard(points: Tensor) -> Tensor:
    """Eight squares or cubes along each axis, alternately 0 and 1, at `points` (component, ...)."""
    squares = (4 * points).floor()
    is_on_board = (points.abs() < 1).all(0)
    return (squares.sum(0) % 2) * is_on_board


def ball(points: Tensor) -> Tensor:
    """A disc or ball of value 1, at `points` (component, ...)."""
    return (points.square().sum(0) <= 1).to(points)
