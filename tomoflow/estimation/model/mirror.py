"""The axis's column from rays that run the opposite way, for a sample that is wider than the detector."""

import math

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.operators.resampling import binned

MATCHED_COLUMNS = 128


def mirror_column(scan: Scan) -> float | None:
    """The column about which rays agree best with those that run the opposite way, if any agree."""
    coarse = binned(scan, max(scan.geometry.detector[-1] / MATCHED_COLUMNS, 1))
    geometry = coarse.geometry
    columns = geometry.detector[-1]
    rows = coarse.projections.reshape(geometry.views, -1, columns)
    central = rows[:, rows.shape[1] * 3 // 8 : rows.shape[1] * 5 // 8 + 1]
    angles, order = (geometry.angles.detach() % (2 * math.pi)).sort()
    sinogram = central.mean(1).cpu().double()[order]
    fan_step = _fan_step(coarse)
    tolerance = 1.5 * float(angles.diff().median())

    misfits = {}
    margin = max(columns // 16, 2)
    for doubled in range(2 * margin, 2 * (columns - 1 - margin) + 1):
        own = torch.arange(max(doubled - columns + 1, 0), min(doubled + 1, columns))
        opposite = angles[:, None] + math.pi + 2 * torch.atan((own - doubled / 2) * fan_step)
        partners, is_near = _nearest(angles, opposite, tolerance)
        if is_near.sum() > margin:
            values = sinogram[:, own][is_near]
            mirrored = sinogram[partners, doubled - own][is_near]
            misfits[doubled / 2] = float((values - mirrored).var() / values.var().clamp(min=1e-300))
    best = min(misfits, key=misfits.__getitem__, default=None)
    if best is None or misfits[best] > 1:  # Unrelated rays give 2.
        return None
    return (best + 0.5) * scan.geometry.detector[-1] / columns - 0.5


def _fan_step(scan: Scan) -> float:
    """The angle about z from the ray of one column to that of the next."""
    geometry = scan.geometry
    if geometry.beam == "parallel":
        return 0.0
    beam = geometry.direction[0, -2:].detach()
    step = geometry.steps[0, -1, -2:].detach()
    return float((beam[0] * step[1] - beam[1] * step[0]) / beam.square().sum())


def _nearest(angles: Tensor, wanted: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The index of the nearest of the sorted `angles` on the circle, and whether it is within `tolerance`."""
    circle = torch.cat([angles[-1:] - 2 * math.pi, angles, angles[:1] + 2 * math.pi])
    wanted = wanted % (2 * math.pi)
    index = torch.bucketize(wanted, (circle[1:] + circle[:-1]) / 2)
    return (index - 1) % len(angles), (circle[index] - wanted).abs() <= tolerance
