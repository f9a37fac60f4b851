"""The weights of filtered backprojection for a source that leaves its circle, as a virtual one does."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, along
from tomoflow.methods.compensation.redundancy import (
    WIDEST_STEP,
    is_offset,
    ray_positions,
    rise,
    shortfalls_of,
)
from tomoflow.operators.resampling import interpolation

TAPER = math.radians(8)  # Over which the views fade in and out at the ends of the path.
CHORD = math.radians(5)  # The path is taken to be straight over this angle.
COLUMNS = 33  # Between which the shares are interpolated.


@dataclass(frozen=True)
class SourcePath:
    """The views in the order of the path, which may be open or overlap itself."""

    geometry: Geometry
    order: Tensor
    travelled: Tensor
    """The real gantry's angle since the first view, which is the path's parameter."""
    offset: bool

    @classmethod
    def of(cls, geometry: Geometry, times: Tensor, measured: Geometry) -> "SourcePath | None":
        """None where the source stays on the gantry's circle, or the views do not follow it closely."""
        if geometry.beam == "parallel" or geometry.views < 3:
            return None
        order = times.argsort(stable=True)
        steps = measured[order].angles.diff()
        # A motion of zero leaves the source in place, but its gradient still needs the path.
        learning = geometry.emitter.requires_grad and geometry.emitter is not measured.emitter
        moved = learning or not torch.equal(geometry.emitter[:, -2:], measured.emitter[:, -2:])
        if not moved or steps.abs().max() > WIDEST_STEP or steps.min() * steps.max() <= 0:
            return None
        return cls(geometry, order, torch.cat([steps.new_zeros(1), steps.cumsum(0)]), is_offset(measured))

    def normals(self) -> Tensor:
        """(view, 2): the source's velocity per angle, turned inwards."""
        velocity = torch.gradient(self._sources(), spacing=(self.travelled,), dim=0, edge_order=2)[0]
        return torch.stack([-velocity[:, 1], velocity[:, 0]], 1)[self.order.argsort()]

    def shares(self) -> tuple[Tensor, list[str]]:
        """As `ray_shares`: a smooth weight, over its sum at all the crossings of a ray with the path."""
        progress, columns = self.travelled.abs(), self.geometry.detector[-1]
        widths = torch.gradient(progress)[0]
        fading = rise((progress + widths[0] / 2) / TAPER) * rise(
            (progress[-1] + widths[-1] / 2 - progress) / TAPER
        )
        coarse = self._coarse(min(columns, 4 * COLUMNS if self.offset else COLUMNS))
        fan, lateral = ray_positions(coarse)
        direction = coarse.angles[:, None] - fan
        across = torch.stack([-direction.sin(), direction.cos()], -1)

        # The path runs on for half a view at each end, to where its weight is zero.
        sources, weights = self._sources(), pad(fading, (1, 1))
        path = torch.cat(
            [1.5 * sources[:1] - 0.5 * sources[1:2], sources, 1.5 * sources[-1:] - 0.5 * sources[-2:-1]]
        )
        count = min(math.ceil(float(progress[-1].detach()) / CHORD) + 1, len(path))
        corners = torch.linspace(0, len(path) - 1, count).round().long()
        sides = across @ path[corners].T - lateral[..., None]
        before, after = sides[..., :-1], sides[..., 1:]
        view, column, chord = ((before > 0) != (after > 0)).nonzero().unbind(1)
        before, after = before[view, column, chord], after[view, column, chord]
        # Each crossing is placed among the views, where its weight is read.
        place = corners[chord] + before / (before - after) * corners.diff()[chord]
        left = place.detach().long().clamp(max=len(path) - 2)
        found = torch.lerp(weights[left], weights[left + 1], place - left)
        own = fading[:, None].expand_as(lateral)
        if self.offset:  # From the far side, the line meets the detector's other half.
            far = (path[left] * sources[view]).sum(1) < 0
            found = found * self._reach(lateral[view, column] * (1 - 2 * far.double()), lateral)
            own = own * self._reach(lateral, lateral)
        total = torch.zeros_like(lateral).index_put((view, column), found, accumulate=True)
        shares = widths[:, None] * (own + 1e-9) / (total.maximum(own) + 1e-9)

        nodes = Grid((1, lateral.shape[1]), (columns - 1) / (lateral.shape[1] - 1 or 1) or 1)
        shares = along(shares[self.order.argsort()], interpolation(nodes, Grid((1, columns)))[1:])
        angles = coarse.angles.detach().sort().values
        step = float(widths.detach().mean())
        covered = float(angles.diff().clamp(max=max(3 * step, CHORD)).sum()) + step  # Without any gaps.
        return shares, shortfalls_of(self.geometry, covered)

    def _sources(self) -> Tensor:
        return self.geometry.emitter[self.order, -2:]

    def _coarse(self, columns: int) -> Geometry:
        """In the path's order, with fewer columns from the first to the last."""
        geometry = self.geometry[self.order]
        growth = (geometry.detector[-1] - 1) / (columns - 1 or 1) or 1
        return replace(geometry, detector=(*geometry.detector[:-1], columns), steps=growth * geometry.steps)

    @staticmethod
    def _reach(position: Tensor, lateral: Tensor) -> Tensor:
        """Falls to zero at the nearest that either end of the detector comes to the axis."""
        low, high = lateral.amin(1).max(), lateral.amax(1).min()
        overlap = torch.minimum(-low, high).clamp(min=1e-3 * float((high - low).detach()))
        return rise((position - low) / overlap) * rise((high - position) / overlap)
