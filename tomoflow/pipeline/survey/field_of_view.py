"""How far the sample reaches, as its shadow shows, and the grids that follow from that."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import axis_shadow, is_tall, is_whole_turn, span, widest_reach
from tomoflow.losses.noise import MODEL_ERROR, estimate_noise

FAINT = 0.025  # Of the shadow's contrast: what rings and a sloping beam may give in air.
WIDEST = 2.5  # Of the sample, over the detector. Material farther out acts as a smooth background.
ROOM = 1.15  # Beyond where the material seems to end, since it is no cylinder and it moves.


@dataclass(frozen=True)
class End:
    """Of the shadow, at the detector's first or last columns."""

    level: float
    slope: float
    """By how much it rises inward, per column."""
    is_flat: bool
    in_air: bool


@dataclass(frozen=True)
class Shadow:
    """The scan's mean over its views and rows."""

    profile: Tensor
    """(column,)"""
    ends: list[End]

    @classmethod
    def of(cls, scan: Scan) -> "Shadow":
        """An end is in air if it is near zero, or flat and the lowest part of the shadow."""
        columns = scan.geometry.detector[-1]
        profile = scan.projections.reshape(-1, columns).mean(0).cpu().double()
        margin = max(columns // 32, 3)
        faint = FAINT * float(profile.max() - profile.min())
        ends = []
        for edge in (profile[:margin], profile.flip(0)[:margin]):
            rise = float(edge[-1] - edge[0])
            is_flat = abs(rise) < faint and bool(edge.mean() < profile.min() + 2 * faint)
            level = float(edge.median() if is_flat else edge[0])
            ends.append(End(level, rise / (margin - 1), is_flat, in_air=is_flat or level < faint))
        return cls(profile, ends)

    def air_level(self) -> float:
        """The line integral that air has, as where the beam was dimmer than for the flats. Mostly 0."""
        contrast = float(self.profile.max() - self.profile.min())
        levels = []
        count = 0
        for end, profile in zip(self.ends, (self.profile, self.profile.flip(0)), strict=True):
            if end.is_flat:
                # Only the outer half of the flat stretch, since the sample's shadow sets in softly.
                width = int(((profile - end.level).abs() < FAINT * contrast).cumprod(0).sum()) // 2 + 1
                levels.append(float(profile[:width].quantile(0.5)))
                count += width
        if not levels:
            return 0.0
        level = sum(levels) / len(levels)
        by_chance = 3 * estimate_noise(self.profile, 4) / count**0.5
        return level if abs(level) > max(by_chance, MODEL_ERROR * contrast) else 0.0


@dataclass(frozen=True)
class FieldOfView:
    shown: Grid
    """Of the result's image."""
    working: Grid
    """Holds all the material that the rays meet."""
    radius: float
    """About the axis, beyond which there is no material."""


def field_of_view(scan: Scan, geometry: Geometry) -> FieldOfView:
    """For a `scan` whose air is zero, with the `geometry` that has its axis about right."""
    shadow = Shadow.of(scan)
    distances = _distances_from_axis(geometry)
    reaches = [-float(distances[0]), float(distances[-1])]
    pitch = sum(reaches) / max(len(distances) - 1, 1)
    far = int(reaches[1] > reaches[0])

    filled = shadow.profile > FAINT * shadow.profile.max()
    material = float(distances.abs().where(filled, 0).max())
    # Over a whole turn the far side of the detector sees all that the near side misses.
    for side in [far] if is_whole_turn(geometry) else [0, 1]:
        end = shadow.ends[side]
        if not end.in_air:
            outer = ROOM**2 * _cylinder_radius(reaches[side], end.level, end.slope / pitch)
            material = max(material, min(outer, WIDEST * reaches[far]))
    radius = max(material, reaches[far] + pitch)
    if (
        material > reaches[far]
    ):  # The image must fall to zero within the grid, or a shift would seem to add mass.
        material *= 1.1
    if geometry.beam != "parallel":
        material = min(material, widest_reach(geometry))

    # A grid as wide as the detector is the default, which an axis near the detector's edge outgrows.
    shown = scan.grid
    is_default = math.isclose(max(shown.extent[-2:]), sum(reaches), rel_tol=0.1)
    is_offset = reaches[far] > 1.5 * reaches[1 - far] and not shadow.ends[1 - far].in_air
    if is_default and is_offset and is_whole_turn(geometry):
        shown = _grown(shown, min(reaches[far], ROOM * material), 0)
    working = _grown(shown, material, _height(scan, geometry, material))
    # Where views are missing, material can lie far out and still cast its shadow on the detector.
    return FieldOfView(shown, working, radius if span(geometry) > 0.9 * math.pi else math.inf)


def _cylinder_radius(distance: float, level: float, slope: float) -> float:
    """Of the cylinder whose shadow has this level and inward slope at a distance from its axis."""
    if slope <= 0:
        return math.inf
    return math.sqrt(distance**2 + abs(distance) * max(level, 0) / slope)


def _distances_from_axis(geometry: Geometry) -> Tensor:
    """(column,): at which the rays pass the axis, negative on the side of column 0."""
    column, width = (float(values.mean()) for values in axis_shadow(geometry))
    offsets = (torch.arange(geometry.detector[-1], dtype=torch.float64) - column) * width
    if geometry.beam == "parallel":
        return offsets
    source = float(geometry.emitter[:, -2:].norm(dim=1).mean())
    fan_angles = offsets / source if geometry.arc else torch.atan(offsets / source)
    return source * fan_angles.sin()


def _height(scan: Scan, geometry: Geometry, radius: float) -> float:
    """How far along z the rays meet material within `radius`, if the sample leaves the view there."""
    if scan.grid.ndim == 2:
        return 0.0
    rows = scan.projections.mean((0, 2))
    if rows[[0, -1]].max() < FAINT * rows.max():
        return 0.0
    half = (geometry.detector[0] - 1) / 2
    outer_rows = torch.tensor([[1, 1], [-half, half], [0, 0], [0, 0]], dtype=torch.float64)
    points, directions = (geometry.rays()[0].detach() @ outer_rows).unbind(1)
    directions = directions / directions[:, 1:].norm(dim=1, keepdim=True).clamp(min=1e-300)
    at_axis = points[:, 0] - directions[:, 0] * (points[:, 1:] * directions[:, 1:]).sum(1)
    height = float((at_axis.abs() + radius * directions[:, 0].abs()).max())
    height = min(height, WIDEST * max(scan.grid.extent) / 2)
    return ROOM * height if is_tall(geometry) else height


def _grown(grid: Grid, half_width: float, half_height: float) -> Grid:
    """With voxels added evenly on both sides, until it reaches so far."""
    halves = (half_height, half_width, half_width)[-grid.ndim :]
    shape = [
        size + 2 * max(math.ceil(half / voxel - size / 2 - 1e-6), 0)
        for size, voxel, half in zip(grid.shape, grid.voxel_size, halves, strict=True)
    ]
    return Grid(shape, grid.voxel_size)
