"""Converts between points in space and pixel coordinates, which count from the detector's centre."""

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry

TINY = 1e-300  # Keeps a divisor above zero, in double precision.


def detector_points(geometry: Geometry, pixels: Tensor) -> Tensor:
    """The points (view, pixel, component) of the detector at the coordinates `pixels` (pixel, axis).

    If `pixels` has fewer axes than the detector, they are its last ones.
    """
    steps = geometry.steps[:, -pixels.shape[1] :]
    if not geometry.arc:
        return geometry.centre[:, None] + pixels @ steps
    pitch = arc_pitch(geometry)
    angles = pixels * pitch
    coordinates = torch.cat([angles.cos(), angles.sin() / pitch], 1)
    axes = torch.cat([geometry.direction[:, None], steps], 1)
    return geometry.emitter[:, None] + coordinates @ axes


def detector_pixels(geometry: Geometry, points: Tensor) -> Tensor:
    """The pixel coordinates (view, point, axis) of the rays through `points` (view, point, component)."""
    origin = geometry.centre if geometry.beam == "parallel" else geometry.emitter
    coordinates = (points - origin[:, None]) @ torch.linalg.inv(view_axes(geometry))
    depth = coordinates[..., :1]
    across = coordinates[..., 1:]
    if geometry.beam == "parallel":
        return across
    if not geometry.arc:
        return across / depth
    pitch = arc_pitch(geometry)
    return torch.atan2(across * pitch, depth) / pitch


def view_axes(geometry: Geometry) -> Tensor:
    """(view, axis, component): the beam's direction, and then the step along each axis of the detector."""
    return torch.cat([geometry.direction[:, None], geometry.steps], 1)


def arc_pitch(geometry: Geometry) -> Tensor:
    """The angle in radians from one column of an arc detector to the next."""
    return (geometry.steps[:, 0].norm(dim=-1) / geometry.direction.norm(dim=-1)).mean()


def node_spacing(pixels: int, nodes: int) -> float:
    """The pixels from node to node, when the nodes run from the first pixel to the last."""
    return (pixels - 1) / max(nodes - 1, 1)
