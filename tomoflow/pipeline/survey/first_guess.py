"""Where the stage roughly is in each view, read off the projections without a reconstruction."""

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.estimation.model import axis
from tomoflow.estimation.model.mirror import mirror_column
from tomoflow.estimation.model.unknowns import SIDEWAYS, VERTICAL


def first_stage(scan: Scan, faults: frozenset[str], is_whole: bool) -> Tensor:
    """As `Tables.stage`. The centres of mass serve where the sample `is_whole` in all views."""
    geometry = scan.geometry
    table = torch.zeros(4, geometry.views, dtype=torch.float64)
    if geometry.views < 4:  # An orbit alone has three unknowns.
        return table
    if not is_whole:
        column = mirror_column(scan) if "axis" in faults else None
        if column is not None:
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
