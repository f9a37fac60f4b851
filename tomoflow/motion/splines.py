"""Splines in one dimension, from which the bases and the laws are built."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def b_splines(coordinates: Tensor, knots: Tensor, degree: int) -> Tensor:
    """Evaluates B-splines by the Cox–de Boor recursion, with one more knot beyond each end.

    Returns (point, function). Degree 1 gives the hat function of each knot.
    """
    before = 2 * knots[:1] - knots[1:2]
    after = 2 * knots[-1:] - knots[-2:-1]
    knots = torch.cat([before, knots, after])
    x = coordinates[:, None]
    values = ((knots[:-1] <= x) & (x < knots[1:])).to(x)
    for order in range(1, degree + 1):
        rising = (x - knots[:-order]) / (knots[order:] - knots[:-order]) * values
        falling = values - rising
        values = rising[:, :-1] + falling[:, 1:]
    return values


def natural_b_splines(coordinates: Tensor, knots: Tensor) -> Tensor:
    """Evaluates one cubic B-spline per knot, without curvature at the end knots. Returns (point, knot)."""
    # The end cells are repeated twice outwards.
    gaps = knots.diff()
    repeats = torch.arange(1, 3)
    before = knots[0] - gaps[0] * repeats.flip(0)
    after = knots[-1] + gaps[-1] * repeats
    extended = torch.cat([before, knots, after])

    # The control point beyond each end continues the line through the two next to it. A control point lies
    # at the mean of three knots, and only the ratios of the distances between them matter here.
    spacing = (extended[:-2] + extended[1:-1] + extended[2:]).diff()
    inner = torch.eye(len(knots), dtype=coordinates.dtype)
    first = inner[:1] + (inner[:1] - inner[1:2]) * spacing[0] / spacing[1]
    last = inner[-1:] + (inner[-1:] - inner[-2:-1]) * spacing[-1] / spacing[-2]
    return b_splines(coordinates, extended, degree=3) @ torch.cat([first, inner, last])


def natural_curvatures(knots: Tensor) -> Tensor:
    """The matrix (knot, knot) from a natural cubic spline's values to its second derivatives at the knots."""
    gaps = knots.diff()
    slopes = torch.eye(len(knots), dtype=torch.float64).diff(dim=0) / gaps[:, None]
    slope_changes = slopes.diff(dim=0)
    if not len(slope_changes):  # Two knots give a straight line.
        return torch.zeros(2, 2, dtype=torch.float64)
    # The tridiagonal system that makes the slope continuous at each inner knot.
    coupling = torch.diag(2 * (gaps[:-1] + gaps[1:])) + gaps[1:-1].diag(1) + gaps[1:-1].diag(-1)
    inner = torch.linalg.solve(coupling, 6 * slope_changes)
    return pad(inner, (0, 0, 1, 1))
