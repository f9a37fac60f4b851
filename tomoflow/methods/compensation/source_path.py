"""The weights of filtered backprojection for a source that leaves its circle, as a virtual one does."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, along
from tomoflow.methods.compensation.detector import node_spacing
from tomoflow.methods.compensation.redundancy import (
    WIDEST_STEP,
    is_offset,
    ray_positions,
    shortfalls_of,
    smooth_step,
)
from tomoflow.operators.resampling import interpolation

MIN_VIEWS = 3
TAPER = math.radians(8)  # Over which the views fade in and out at the ends of the path.
CHORD = math.radians(5)  # The path is taken to be straight over this angle.
GAP_IN_STEPS = 3  # An angle between views counts as covered up to so many mean steps, or up to a chord.
WEIGHT_FLOOR = 1e-9  # Gives a ray its whole view where all the crossings of its line weigh nothing.
MIN_OVERLAP = 1e-3  # The least width over which a weight falls, as a fraction of the detector's width.

# The shares are computed for so many columns, and interpolated between them.
COLUMNS = 33
COLUMNS_IF_OFFSET = 4 * COLUMNS


def source_has_moved(virtual: Geometry, measured: Geometry) -> bool:
    """Whether any view's virtual source differs from the real one, within the plane of rotation."""
    return not torch.equal(virtual.emitter[:, -2:], measured.emitter[:, -2:])


@dataclass(frozen=True)
class SourcePath:
    """The path of a virtual source, which may be open or overlap itself."""

    geometry: Geometry
    order: Tensor
    """The indices of the views, in the order of the path."""
    travelled: Tensor
    """The real gantry's angle since the first view, which is the path's parameter."""
    is_offset: bool
    """Whether the real detector reaches further to one side of the axis."""

    @classmethod
    def of(cls, geometry: Geometry, times: Tensor, measured: Geometry) -> "SourcePath | None":
        """Returns None if the source stays on the gantry's circle, or the views do not follow it closely."""
        if geometry.beam == "parallel" or geometry.views < MIN_VIEWS:
            return None
        # A motion of zero leaves the source in place, but its gradient still needs the path.
        needs_gradient = geometry.emitter.requires_grad and geometry.emitter is not measured.emitter
        if not needs_gradient and not source_has_moved(geometry, measured):
            return None

        order = times.argsort(stable=True)
        steps = measured[order].angles.diff()
        jumps = steps.abs().max() > WIDEST_STEP
        stops_or_reverses = steps.min() * steps.max() <= 0
        if jumps or stops_or_reverses:
            return None
        travelled = torch.cat([steps.new_zeros(1), steps.cumsum(0)])
        return cls(geometry, order, travelled, is_offset(measured))

    def normals(self) -> Tensor:
        """(view, 2): the source's velocity per angle, turned inwards by a right angle."""
        velocity = torch.gradient(self._sources(), spacing=(self.travelled,), dim=0, edge_order=2)[0]
        return torch.stack([-velocity[:, 1], velocity[:, 0]], 1)[self.order.argsort()]

    def shares(self) -> tuple[Tensor, list[str]]:
        """Returns what `ray_shares` does for a circle: the shares (view, column), and any shortfalls.

        A ray's share is a smooth weight, divided by the sum of that weight over all the places where the
        ray's line crosses the path.
        """
        progress = self.travelled.abs()
        widths = torch.gradient(progress)[0]
        fade_in = smooth_step((progress + widths[0] / 2) / TAPER)
        fade_out = smooth_step((progress[-1] + widths[-1] / 2 - progress) / TAPER)
        view_weights = fade_in * fade_out

        columns = self.geometry.detector[-1]
        coarse_columns = min(columns, COLUMNS_IF_OFFSET if self.is_offset else COLUMNS)
        spacing = node_spacing(columns, coarse_columns) if columns > 1 else 1
        coarse = self._coarse_geometry(coarse_columns, spacing)
        fan_angles, lateral = ray_positions(coarse)
        ray_angles = coarse.angles[:, None] - fan_angles

        own = view_weights[:, None].expand_as(lateral)
        if self.is_offset:
            own = own * _detector_weight(lateral, lateral)
        total = self._sum_over_crossings(view_weights, ray_angles, lateral)
        coarse_shares = widths[:, None] * (own + WEIGHT_FLOOR) / (total.maximum(own) + WEIGHT_FLOOR)

        to_all_columns = interpolation(Grid((1, coarse_columns), spacing), Grid((1, columns)))[1:]
        shares = along(coarse_shares[self.order.argsort()], to_all_columns)
        return shares, shortfalls_of(self.geometry, _covered_angle(coarse.angles, widths))

    def _sum_over_crossings(self, view_weights: Tensor, ray_angles: Tensor, lateral: Tensor) -> Tensor:
        """(view, column): the sum of the weights at the places where each ray's line crosses the path.

        A line is given by its angle and by its signed distance from the axis, both in the path's order.
        """
        # The path runs on for half a view at each end, to where its weight is zero.
        sources = self._sources()
        before_first = 1.5 * sources[:1] - 0.5 * sources[1:2]
        after_last = 1.5 * sources[-1:] - 0.5 * sources[-2:-1]
        path = torch.cat([before_first, sources, after_last])
        path_weights = pad(view_weights, (1, 1))

        # Cut the path into straight chords. A line crosses those whose ends lie on opposite sides of it.
        total_angle = abs(float(self.travelled[-1].detach()))
        corner_count = min(math.ceil(total_angle / CHORD) + 1, len(path))
        corners = torch.linspace(0, len(path) - 1, corner_count).round().long()
        line_normals = torch.stack([-ray_angles.sin(), ray_angles.cos()], -1)
        distances = line_normals @ path[corners].T - lateral[..., None]  # (view, column, corner)
        is_crossed = (distances[..., :-1] > 0) != (distances[..., 1:] > 0)
        view, column, chord = is_crossed.nonzero().unbind(1)
        at_start = distances[view, column, chord]
        at_end = distances[view, column, chord + 1]

        # Each crossing is placed among the views, where its weight is read.
        place = corners[chord] + at_start / (at_start - at_end) * corners.diff()[chord]
        left = place.detach().long().clamp(max=len(path) - 2)
        weights = torch.lerp(path_weights[left], path_weights[left + 1], place - left)
        if self.is_offset:
            # From the far side, the line meets the detector's other half.
            is_far_side = (path[left] * sources[view]).sum(1) < 0
            position = lateral[view, column]
            weights = weights * _detector_weight(torch.where(is_far_side, -position, position), lateral)
        return torch.zeros_like(lateral).index_put((view, column), weights, accumulate=True)

    def _sources(self) -> Tensor:
        """(view, 2): the source within the plane of rotation, in the path's order."""
        return self.geometry.emitter[self.order, -2:]

    def _coarse_geometry(self, columns: int, spacing: float) -> Geometry:
        """The views in the path's order, with fewer columns that lie `spacing` pixels apart."""
        geometry = self.geometry[self.order]
        return replace(geometry, detector=(*geometry.detector[:-1], columns), steps=spacing * geometry.steps)


def _detector_weight(position: Tensor, lateral: Tensor) -> Tensor:
    """A weight at the distances `position` from the axis, for a detector whose rays lie at `lateral`.

    It falls to zero at the nearest that either end of the detector comes to the axis in any view.
    """
    low = lateral.amin(1).max()
    high = lateral.amax(1).min()
    overlap = torch.minimum(-low, high).clamp(min=MIN_OVERLAP * float((high - low).detach()))
    return smooth_step((position - low) / overlap) * smooth_step((high - position) / overlap)


def _covered_angle(angles: Tensor, widths: Tensor) -> float:
    """The angle that views of these `widths` cover, without any gaps between them."""
    mean_step = float(widths.detach().mean())
    longest_step = max(GAP_IN_STEPS * mean_step, CHORD)
    steps = angles.detach().sort().values.diff()
    return float(steps.clamp(max=longest_step).sum()) + mean_step
