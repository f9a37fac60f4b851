"""The deformation that FBP can remove exactly and that is nearest to a given motion."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tomoflow.backends.kernels import interpolate
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, centred
from tomoflow.data.scan import Scan
from tomoflow.methods.compensation.detector import TINY, detector_pixels, detector_points
from tomoflow.methods.still.linear_problem import Problem
from tomoflow.motion import Motion
from tomoflow.motion.compensable import Compensable, Cone, Fan, Parallel
from tomoflow.motion.compensable.base import OfRay, views_at
from tomoflow.operators import Warp
from tomoflow.operators.projector import require_compatible
from tomoflow.operators.resampling import blurred, resampled
from tomoflow.runtime.checks import Array

# A table of rays is fitted, and the map is interpolated between them.
RAYS_PER_ROW = 49  # In a parallel or fan beam.
RAYS_PER_CONE_AXIS = 13
SAMPLES_PER_RAY = 32
FIELD_SIZE = {2: 64, 3: 24}  # The points along the grid at which the motion is evaluated, in 2D and 3D.
EMPTY_WEIGHT = 1e-3  # The weight of empty space in the fit.
ANCHOR = 1e-6  # Keeps a virtual source near the real one where the rays leave its distance open.
MIN_RAY_SPACING = 1 / 4  # Between neighbouring fitted rays, as a fraction of that between the real ones.


@dataclass(frozen=True)
class _FittedRays:
    """The straight line that fits each deformed ray. All tensors are (view, ray, component or 1)."""

    table: Grid
    """The pixel coordinates of the real rays."""
    closest: Tensor
    """The real ray's point nearest to the origin, from which lengths along it count."""
    middle: Tensor
    """The weighted mean of the length along the real ray."""
    spread: Tensor
    """The weighted sum of squared lengths about the middle, which says how well the tangent is fixed."""
    centre: Tensor
    """The weighted mean of the deformed ray's points."""
    tangent: Tensor
    """The line's direction, per length along the real ray."""


@torch.no_grad()
def nearest_compensable(scan: Scan, motion: Motion, image: Array | None = None) -> Compensable:
    """Approximates a motion by a deformation that `fbp` can remove exactly.

    The motion bends each ray of each view into a curve, to which a straight ray is fitted by least squares.
    A 3D parallel beam gets the in-plane motion of its central slice.

    Args:
        scan: Gives the geometry and the times. The values of its projections are not used.
        motion: The motion to approximate.
        image: A rough reference image, of the grid's shape and in any units. It says where the material
            is, and so where the fit must be good. By default the whole grid counts alike.

    Returns:
        A `Parallel`, `Fan` or `Cone` deformation, to suit the beam, for this scan's views and times.

    Raises:
        ValueError: If the motion conserves mass, or `image` is not a finite image of the grid's shape.
    """
    require_compatible(motion, scan.geometry)
    if motion.conserve_mass:
        raise ValueError(
            "a compensable deformation keeps brightness, and this motion mass; pass it to fbp as it is"
        )
    rays = _fit_rays(scan, motion, image)
    if scan.geometry.beam == "parallel":
        return _parallel_deformation(scan, rays)
    return _divergent_deformation(scan, rays)


def _fit_rays(scan: Scan, motion: Motion, image: Array | None) -> _FittedRays:
    geometry = scan.geometry
    grid = scan.grid
    table = _ray_table(geometry)

    # Sample the real rays, over the length of the grid's diagonal.
    on_detector = _table_points(geometry, table)
    directions = _ray_directions(geometry, on_detector)
    closest = on_detector - (on_detector * directions).sum(-1, keepdim=True) * directions
    lengths = centred(SAMPLES_PER_RAY, math.hypot(*grid.extent[-2:]) / SAMPLES_PER_RAY)[:, None]
    points = closest[:, :, None] + lengths * directions[:, :, None]  # (view, ray, sample, component)

    # Move the samples, and weight them by the material that they meet.
    coarse = grid.binned(max(max(grid.shape) / FIELD_SIZE[grid.ndim], 1))
    displacement = motion.displacement(scan.times, coarse).cpu().double()
    moved = points + torch.stack([_sample(part, points, coarse) for part in displacement.unbind(1)], -1)
    material = _material(scan, image, displacement, coarse)
    inside = (points.abs() < torch.tensor(grid.extent) / 2).all(-1)
    weights = (_sample(material, points, coarse).where(inside, 0) + EMPTY_WEIGHT)[..., None]

    # Regress the moved samples on their length along the real ray.
    middle = (weights * lengths).sum(2) / weights.sum(2)
    centre = (weights * moved).sum(2) / weights.sum(2)
    from_middle = lengths - middle[:, :, None]
    spread = (weights * from_middle.square()).sum(2)
    tangent = (weights * from_middle * moved).sum(2) / spread
    return _FittedRays(table, closest, middle, spread, centre, tangent)


def _ray_table(geometry: Geometry) -> Grid:
    """The pixel coordinates of the rays to fit, from edge to edge. Only a cone needs more than one row."""
    if geometry.beam == "cone":
        spacings = tuple(size / (RAYS_PER_CONE_AXIS - 1) for size in geometry.detector)
        return Grid((RAYS_PER_CONE_AXIS, RAYS_PER_CONE_AXIS), spacings)
    return Grid((1, RAYS_PER_ROW), (1, geometry.detector[-1] / (RAYS_PER_ROW - 1)))


def _table_points(geometry: Geometry, table: Grid) -> Tensor:
    """(view, ray, component): where the table's rays meet the detector."""
    pixels = table.points().flatten(1).T
    if geometry.beam != "cone":
        pixels = pixels[:, -1:]
    return detector_points(geometry, pixels)


def _ray_directions(geometry: Geometry, on_detector: Tensor) -> Tensor:
    """Unit vectors along the rays that end at `on_detector` (view, ray, component)."""
    if geometry.beam == "parallel":
        directions = geometry.emitter[:, None].expand_as(on_detector)
    else:
        directions = on_detector - geometry.emitter[:, None]
    return normalize(directions, dim=-1, eps=TINY)


def _material(scan: Scan, image: Array | None, displacement: Tensor, coarse: Grid) -> Tensor:
    """(view, *coarse.shape): how much material each view meets at each point, from 0 to 1."""
    if image is None:
        reference = torch.ones(coarse.shape)
    else:
        checked = Problem(scan, None).start(image, "image")
        reference = resampled(checked.cpu(), scan.grid, coarse)
    smooth = blurred(reference.abs().double(), coarse.ndim, 1)
    material = Warp(coarse)(smooth, displacement)
    return material / material.max().clamp(min=TINY)


def _parallel_deformation(scan: Scan, rays: _FittedRays) -> Parallel:
    """The rays of a view must stay parallel, so they all turn to their mean direction."""
    still = Parallel(scan.geometry, scan.times)
    mean_tangent = (rays.spread * rays.tangent).sum(1)
    mean_across = (mean_tangent * still.across).sum(-1)
    mean_along = (mean_tangent * still.along).sum(-1)
    angle = torch.atan2(-mean_across, mean_along)[:, None]
    along = (angle.cos() * still.along - angle.sin() * still.across)[:, None]
    across = (angle.cos() * still.across + angle.sin() * still.along)[:, None]

    on_detector = detector_points(scan.geometry, rays.table.axes()[-1][:, None])
    real_positions = still.coordinates(on_detector, torch.arange(len(angle)))
    fitted_positions = _kept_in_order((rays.centre * across).sum(-1), real_positions)
    stretch = (rays.tangent * along).sum(-1)
    offset = (rays.centre * along).sum(-1) - stretch * rays.middle[..., 0]

    def interpolated(values: Tensor) -> OfRay:
        """Turns `values` (view, ray) into a function of a ray's position and time."""

        def at(position: Tensor, time: Tensor) -> Tensor:
            views = views_at(still, time)
            points = position[..., None] * still.across[views, None]
            return _read_table(values[views], scan.geometry[views], points, rays.table)

        return at

    shift = interpolated(fitted_positions - real_positions)
    return Parallel(
        scan.geometry,
        scan.times,
        position=lambda position, time: position + shift(position, time),
        stretch=interpolated(stretch),
        offset=interpolated(offset),
        rotation=lambda _: angle[:, 0],
    )


def _divergent_deformation(scan: Scan, rays: _FittedRays) -> Compensable:
    """The rays of a view must share a source, so each runs from the virtual source through its centre."""
    geometry = scan.geometry
    # From the real source to each ray's middle.
    distance = (rays.closest - geometry.emitter[:, None]).norm(dim=-1, keepdim=True) + rays.middle
    source = _virtual_source(rays, distance)
    real = _ray_directions(geometry, _table_points(geometry, rays.table))
    fitted = (rays.centre - source[:, None]) / distance
    if geometry.beam == "fan":
        still = Fan(geometry, scan.times)
        all_views = torch.arange(geometry.views)
        fitted_angles = still.coordinates_of(fitted, all_views)
        angles = _kept_in_order(fitted_angles, still.coordinates_of(real, all_views))
        fitted = fitted.norm(dim=-1, keepdim=True) * still.deflected(angles, all_views)
    change = fitted - real

    def deflected(directions: Tensor, views: Tensor) -> Tensor:
        points = geometry.emitter[views, None] + directions
        parts = [_read_table(part, geometry[views], points, rays.table) for part in change[views].unbind(-1)]
        return directions + torch.stack(parts, -1)

    kind = Fan if geometry.beam == "fan" else Cone
    return kind.from_vectors(geometry, scan.times, deflected, source - geometry.emitter)


def _virtual_source(rays: _FittedRays, distance: Tensor) -> Tensor:
    """(view, component): the point nearest to where the fitted rays would each have their source."""
    unit = normalize(rays.tangent, dim=-1)
    identity = torch.eye(unit.shape[-1], dtype=torch.float64)
    # These matrices measure the distance across a ray, and only by the anchor that along it.
    across = identity * (1 + ANCHOR) - unit[..., None] * unit[..., None, :]
    weighted = across * rays.spread[..., None]
    own_sources = (rays.centre - distance * rays.tangent)[..., None]
    return torch.linalg.solve(weighted.sum(1), (weighted @ own_sources).sum(1))[..., 0]


def _kept_in_order(fitted: Tensor, real: Tensor) -> Tensor:
    """Makes the coordinates `fitted` (view, ray) run in the same order as the `real` ones.

    Neighbouring rays weigh different material, so their fits may cross.
    """
    sense = (real[:, -1:] - real[:, :1]).sign()
    least = MIN_RAY_SPACING * real
    excess = sense * (fitted - least)
    upper_envelope = excess.cummax(1).values
    lower_envelope = excess.flip(1).cummin(1).values.flip(1)
    return least + sense * (upper_envelope + lower_envelope) / 2


def _read_table(values: Tensor, geometry: Geometry, points: Tensor, table: Grid) -> Tensor:
    """Interpolates the table's `values` (view, ray) at the rays through `points` (view, point, component)."""
    pixels = detector_pixels(geometry, points)
    if geometry.beam != "cone":
        columns = pixels[..., -1:]
        pixels = torch.cat([0 * columns, columns], -1)  # The table has a single row.
    return _sample(values.unflatten(1, table.shape), pixels, table)


def _sample(images: Tensor, points: Tensor, grid: Grid) -> Tensor:
    """Each view's image at its `points` (view, ..., component), held constant beyond the grid."""
    scale, centre_index = grid.to_index()
    last_index = 2 * centre_index
    indices = torch.minimum((points * scale + centre_index).clamp(min=0), last_index)
    return interpolate(images, indices.unbind(-1))
