"""A format-1 checkpoint holds the trials of a search among models. Its last trial starts the fit."""

import math
import re
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.protocols import spread_views
from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import is_tall
from tomoflow.estimation.model.level import Level
from tomoflow.estimation.model.unknowns import Unknowns
from tomoflow.motion import bases
from tomoflow.operators import Warp
from tomoflow.operators.resampling import binned, halvings, resampled
from tomoflow.runtime import checkpoints
from tomoflow.runtime.checkpoints import State


def last_trial(scan: Scan) -> State | None:
    """The 'image' and the motion's 'values' that the checkpoint in use holds for this scan, if any."""
    if not checkpoints.is_format_1():
        return None
    checksums = [scan.checksum, _first_level(scan).checksum]

    def belongs(loop: State) -> bool:
        return any(math.isclose(loop["checksum"], checksum, rel_tol=1e-4) for checksum in checksums)

    loops = checkpoints.unnamed_loops(belongs)
    trials = [loop["state"]["value"] for loop in loops if re.match(r"\d+ steps on \(", loop["description"])]
    with_motion = [trial for trial in trials if _basis(trial["values"], scan.grid) is not None]
    return (with_motion or trials or [None])[-1]


def started_from(trial: State, level: Level, start: Unknowns) -> Unknowns:
    """Format 1 has no laws of time, so the motion is taken as steady. It is kept if it then fits better."""
    grid = level.scan.grid
    image = trial["image"].to(start.image)
    voxel = grid.extent[-1] / image.shape[-1]
    image = resampled(image, Grid(image.shape, voxel), grid)
    candidates = [start, replace(start, image=image)]

    space = level.space
    values = trial["values"]
    if len(start.laws) and (basis := _basis(values, space.grid)) is not None:
        shape = basis.shape(space.grid)
        rate = basis.displacement(values[0, : math.prod(shape)].view(shape), space.grid, grid)
        times = level.scan.times
        fields = torch.zeros_like(start.tables.fields)
        fields[0] = space.basis.fitted(rate, space.grid, grid).flatten() * (times * start.laws[0]).mean()
        mean_state = Warp(grid)(image, (rate * (times.mean() - times.min())).to(image))
        candidates.append(replace(start, image=mean_state, tables=start.tables._replace(fields=fields)))
    return min(candidates, key=lambda unknowns: float(level.residual(unknowns).norm()))


def _basis(values: Tensor, grid: Grid) -> bases.Basis | None:
    """That a trial's values (law, parameter) are for. Any columns for the axis follow the basis's own."""
    plain = [bases.Shift(), bases.Rigid(), bases.Affine()]
    for basis in [*plain, bases.Mesh(3), *map(bases.BSpline, (4, 6, 9, 13, 19))]:
        count = math.prod(basis.shape(grid))
        has_axis = len(values) == 2 and 0 < values.shape[1] - count <= 2 and not values[0, count:].any()
        if values.shape == (1, count) or has_axis:
            return basis if values[0].any() else None
    return None


def _first_level(scan: Scan) -> Scan:
    """The views and the binning on which that search began."""
    most_views, coarsest = (100, 16) if is_tall(scan.geometry) else (360, 22)
    views = spread_views(scan.geometry.views, most_views)
    return binned(scan[views], halvings(max(scan.grid.shape[-2:]), coarsest)[0])
