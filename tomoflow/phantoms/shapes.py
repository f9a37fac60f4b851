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
    """The head phantom. In 3D each ellipse becomes an ellipsoid about the plane z = 0."""
    total = torch.zeros_like(points[0])
    for value, centre, half_axes, degrees in HEAD:
        y, x = points[-2] - centre[0], points[-1] - centre[1]
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        radius = ((y * cos + x * sin) / half_axes[0]) ** 2 + ((x * cos - y * sin) / half_axes[1]) ** 2
        total += value * (radius + (points[:-2] / max(half_axes)).square().sum(0) <= 1)
    return total.clamp(min=0)


def checkerboard(points: Tensor) -> Tensor:
    """Eight squares or cubes along each axis, alternately 0 and 1."""
    return ((4 * points).floor().sum(0) % 2) * (points.abs() < 1).all(0)


def ball(points: Tensor) -> Tensor:
    """A disc or ball of value 1."""
    return (points.square().sum(0) <= 1).to(points)
