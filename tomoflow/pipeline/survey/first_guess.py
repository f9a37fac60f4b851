"""Where the stage roughly is in each view, read off the projections without a reconstruction."""

import math

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.estimation.model import axis
from tomoflow.estimation.model.unknowns import SIDEWAYS, VERTICAL
from tomoflow.operators.resampling import binned

MATCHED_COLUMNS = 128


def first_stage(scan: Scan, faults: frozenset[str], is_whole: bool) -> Tensor:
    """As `Tables.stage`. The centres of mass serve where the sample `is_whole` in all views."""
    geometry = scan.geometry
    table = torch.zeros(4, geometry.views, dtype=torch.float64)
    if geometry.views < 4:  # An orbit alone has three unknowns.
        return table
    if not is_whole:
        if "axis" in faults and (column := mirror_column(scan)) is not None:
            table[SIDEWAYS] = axis.axis_at(geometry, column, 0)[0]
        return table

    centres = axis.centres_of_mass(scan)
    offset, point = axis.split_orbit(centres, geometry)
    if "axis" in faults:
        table[SIDEWAYS] = offset
    if "jitter" in faults:
        width = geometry.detector[-1] * float(axis.axis_shadow(geometry)[1].mean())
        off_orbit = centres - offset - axis.sideways(geometry) @ point
        table[SIDEWAYS] += _if_shaky(off_orbit, scan.times, width)
        if axis.is_tall(geometry) and geometry.beam == "parallel":
            lags = axis.row_lags(scan.projections.sum(-1).cpu().double())
            table[VERTICAL] = _if_shaky(lags * geometry.pixel_size[0], scan.times, width)
    return table


def _if_shaky(shifts: Tensor, times: Tensor, width: float) -> Tensor:
    """The shifts if they jump by a hundredth of the detector's `width`, or else zero. The fit finds less."""
    jumps = shifts[times.argsort(stable=True)].diff(n=2).abs()
    return shifts - shifts.mean() if jumps.median() > width / 100 else torch.zeros_like(shifts)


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
