"""The parts of a scan that each give a whole image, and the voxels that a part sees."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.methods.compensation.redundancy import TURN, WIDEST_STEP, half_fan
from tomoflow.operators.backprojection import shadow_matrices
from tomoflow.operators.resampling import interpolation

MIN_LEAD = math.radians(60)  # Of the last short scan over the first.
ROTATION_SLACK = 0.02  # A rotation that falls short by this share still counts as whole.
# The field of view is found on at most so many voxels across, from about so many views.
FIELD_OF_VIEW_SIZE = 64
FIELD_OF_VIEW_VIEWS = 16


class Acquisitions(NamedTuple):
    """The parts of a scan that each give a whole image."""

    parts: list[Tensor]
    """The indices of each part's views."""
    single_rotation: bool
    """Whether the parts are two short scans, since the scan has fewer than two rotations."""


def acquisitions(scan: Scan) -> Acquisitions:
    """Splits a scan into its whole rotations, or else into its first and its last short scan."""
    order = scan.times.argsort(stable=True)
    turned, span = _angles_turned(scan.geometry[order].angles.detach())
    short_scan = math.pi + 2 * half_fan(scan.geometry)
    rotations = int(span / TURN + ROTATION_SLACK)
    if rotations >= 2:
        rotation_of_view = (turned / TURN).floor()
        parts = [order[rotation_of_view == rotation] for rotation in range(rotations)]
    elif span >= short_scan + MIN_LEAD:
        parts = [order[turned < short_scan], order[turned > span - short_scan]]
    else:
        raise ValueError(
            f"the scan covers {math.degrees(span):.0f}°, but two sub-acquisitions need "
            f"{math.degrees(short_scan + MIN_LEAD):.0f}°; "
            "use joint, which finds the motion from the projections"
        )
    mean_times = torch.stack([scan.times[views].mean() for views in parts])
    if not (mean_times.diff() > 0).all():
        raise ValueError(
            "the parts of the scan share one time, so they show no motion; give each view its time"
        )
    return Acquisitions(parts, single_rotation=rotations < 2)


def field_of_view(geometry: Geometry) -> Tensor:
    """Whether each voxel falls on the detector from every side, or from the opposite one."""
    binning = max(max(geometry.grid.shape) / FIELD_OF_VIEW_SIZE, 1)
    coarse = geometry.grid.binned(binning)
    scale, shift = geometry.grid.to_index()
    voxels = coarse.points().movedim(0, -1) * scale + shift
    detector_middle = (torch.tensor(geometry.detector) - 1) / 2
    stride = max(geometry.views // FIELD_OF_VIEW_VIEWS, 1)

    inside = torch.ones(coarse.shape, dtype=torch.bool)
    for matrix in shadow_matrices(geometry).detach()[::stride]:
        homogeneous = voxels @ matrix[:, :-1].T + matrix[:, -1]
        pixels = homogeneous[..., 1:] / homogeneous[..., :1]
        origin = matrix @ torch.cat([shift, shift.new_ones(1)])
        axis_pixel = torch.cat([detector_middle[:-1], origin[-1:] / origin[0]])
        # An offset detector reaches as far as its longer side, to the outer edge of the last pixel.
        reach = detector_middle + (axis_pixel - detector_middle).abs() + 0.5
        inside &= ((pixels - axis_pixel).abs() <= reach).all(-1)
    return along(inside.float(), interpolation(coarse, geometry.grid)) > 0.5


def _angles_turned(angles: Tensor) -> tuple[Tensor, float]:
    """How far the scan has turned at each of its successive views, and in all, in radians.

    Each view stands for half a step before it and after it. The direction of rotation counts as positive.
    """
    steps = angles.diff()
    step = float(steps.median()) if len(steps) else 0.0
    if abs(step) > WIDEST_STEP:
        raise ValueError(
            f"dvc_sart needs a steady rotation, but successive views are {math.degrees(abs(step)):.0f}° "
            "apart; use joint"
        )
    direction = math.copysign(1, step)
    half_step = abs(step) / 2
    turned = torch.cat([steps.new_zeros(1), steps.cumsum(0)]) * direction + half_step
    return turned, float(turned.max()) + half_step
