"""The parts of a scan that each give a whole image, and the voxels that a part sees."""

import math

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.methods.compensation.redundancy import TURN, WIDEST_STEP, half_fan
from tomoflow.operators.backprojection import shadow_matrices
from tomoflow.operators.resampling import interpolation

LEAST_LEAD = math.radians(60)  # Of the second short scan over the first.
SEEN_SIZE, SEEN_VIEWS = 64, 16


def acquisitions(scan: Scan) -> tuple[list[Tensor], bool]:
    """The views of each whole rotation, or else of the first and last short scan, and then also True."""
    order = scan.times.argsort(stable=True)
    steps = scan.geometry[order].angles.detach().diff()
    step = float(steps.median()) if len(steps) else 0.0
    if abs(step) > WIDEST_STEP:
        raise ValueError(
            f"dvc_sart needs a steady rotation, but successive views are {math.degrees(abs(step)):.0f}° "
            "apart; use joint"
        )
    turned = torch.cat([steps.new_zeros(1), steps.cumsum(0)]) * math.copysign(1, step) + abs(step) / 2
    span, short = float(turned.max()) + abs(step) / 2, math.pi + 2 * half_fan(scan.geometry)
    if (rotations := int(span / TURN + 0.02)) >= 2:
        parts = [order[(turned / TURN).floor() == index] for index in range(rotations)]
    elif span >= short + LEAST_LEAD:
        parts = [order[turned < short], order[turned > span - short]]
    else:
        raise ValueError(
            f"the scan covers {math.degrees(span):.0f}°, but two sub-acquisitions need "
            f"{math.degrees(short + LEAST_LEAD):.0f}°; use joint, which finds the motion from the projections"
        )
    if not (torch.stack([scan.times[views].mean() for views in parts]).diff() > 0).all():
        raise ValueError(
            "the parts of the scan share one time, so they show no motion; give each view its time"
        )
    return parts, rotations < 2


def seen(geometry: Geometry) -> Tensor:
    """Whether each voxel falls on the detector from every side, or from the opposite one."""
    coarse = geometry.grid.binned(max(max(geometry.grid.shape) / SEEN_SIZE, 1))
    scale, shift = geometry.grid.to_index()
    voxels = coarse.points().movedim(0, -1) * scale + shift
    inside, middle = torch.ones(coarse.shape, dtype=torch.bool), (torch.tensor(geometry.detector) - 1) / 2
    for matrix in shadow_matrices(geometry).detach()[:: max(geometry.views // SEEN_VIEWS, 1)]:
        shadows = voxels @ matrix[:, :-1].T + matrix[:, -1]
        # An offset detector reaches as far as its longer side.
        centre = matrix @ torch.cat([shift, shift.new_ones(1)])
        axis = torch.cat([middle[:-1], centre[-1:] / centre[0]])
        reach = middle + (axis - middle).abs() + 0.5
        inside &= ((shadows[..., 1:] / shadows[..., :1] - axis).abs() <= reach).all(-1)
    return along(inside.float(), interpolation(coarse, geometry.grid)) > 0.5
