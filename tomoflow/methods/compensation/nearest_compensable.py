"""The deformation that FBP can remove exactly and that is nearest to a given motion."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tomoflow.backends.kernels import interpolate
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, centred
from tomoflow.data.scan import Scan
from tomoflow.methods.compensation.compensate import detector_pixels, detector_points
from tomoflow.methods.still.linear_problem import Problem
from tomoflow.motion import Motion
from tomoflow.motion.compensable import Compensable, Cone, Fan, Parallel
from tomoflow.motion.compensable.base import OfRay, views_at
from tomoflow.operators import Warp
from tomoflow.operators.projector import require_compatible
from tomoflow.operators.resampling import blurred, resampled
from tomoflow.runtime.checks import Array

RAYS = {1: 49, 2: 13}  # Along each axis of a detector with so many, between which the map is interpolated.
SAMPLES, FIELD_SIZE = 32, {2: 64, 3: 24}
FLOOR = 1e-3  # The weight of empty space.
ANCHOR = 1e-6  # Keeps a virtual source near the real one where the rays leave its distance open.


@torch.no_grad()
def nearest_compensable(scan: Scan, motion: Motion, image: Array | None = None) -> Compensable:
    """Fits a straight ray, by least squares, to the curve that `motion` makes of each ray of each view.

    A rough reference `image` says where the material is, and so where the fit must be good. A 3D parallel
    beam gets the in-plane motion of its central slice.
    """
    geometry, grid = scan.geometry, scan.grid
    require_compatible(motion, geometry)
    if motion.conserve_mass:
        raise ValueError(
            "a compensable deformation keeps brightness, and this motion mass; pass it to fbp as it is"
        )
    sizes = geometry.detector[-2 if geometry.beam == "cone" else -1 :]
    table = Grid(
        (1, 1, *[RAYS[len(sizes)]] * len(sizes))[-2:], (1, *[n / (RAYS[len(sizes)] - 1) for n in sizes])[-2:]
    )
    targets = detector_points(geometry, table.points().flatten(1).T[:, -len(sizes) :])
    along = (
        geometry.emitter[:, None].expand_as(targets)
        if geometry.beam == "parallel"
        else targets - geometry.emitter[:, None]
    )
    along = normalize(along, dim=-1, eps=1e-300)
    closest = targets - (targets * along).sum(-1, keepdim=True) * along
    lengths = centred(SAMPLES, math.hypot(*grid.extent[-2:]) / SAMPLES)
    x = closest[:, :, None] + lengths[:, None] * along[:, :, None]  # (view, ray, sample, component)

    coarse = grid.binned(max(max(grid.shape) / FIELD_SIZE[grid.ndim], 1))
    u = motion.displacement(scan.times, coarse).cpu().double()
    y = x + torch.stack([_at(component, x, coarse) for component in u.unbind(1)], -1)
    material = (
        torch.ones(coarse.shape)
        if image is None
        else resampled(Problem(scan, None).start(image, "image").cpu(), grid, coarse)
    )
    material = Warp(coarse)(blurred(material.abs().double(), grid.ndim, 1), u)
    inside = (x.abs() < torch.tensor(grid.extent) / 2).all(-1)
    w = (_at(material / material.max().clamp(min=1e-300), x, coarse) * inside + FLOOR)[..., None]

    # Each curve's centre, and its mean direction per length along the real ray.
    middle = (w * lengths[:, None]).sum(2) / w.sum(2)
    centre, departure = (w * y).sum(2) / w.sum(2), lengths[:, None] - middle[:, :, None]
    spread = (w * departure.square()).sum(2)
    tangent = (w * departure * y).sum(2) / spread
    if geometry.beam == "parallel":
        return _parallel(scan, table, centre, tangent, middle, spread)
    distance = (closest - geometry.emitter[:, None]).norm(dim=-1, keepdim=True) + middle
    return _divergent(scan, table, centre, tangent, distance, spread)


def _parallel(
    scan: Scan, table: Grid, centre: Tensor, tangent: Tensor, middle: Tensor, spread: Tensor
) -> Parallel:
    plain = Parallel(scan.geometry, scan.times)
    mean = (spread * tangent).sum(1)
    angle = torch.atan2(-(mean * plain.across).sum(-1), (mean * plain.along).sum(-1))[:, None]
    along = (angle.cos() * plain.along - angle.sin() * plain.across)[:, None]
    across = (angle.cos() * plain.across + angle.sin() * plain.along)[:, None]
    stretch = (tangent * along).sum(-1)
    real = plain.coordinates(
        detector_points(scan.geometry, table.axes()[-1][:, None]), torch.arange(len(angle))
    )

    def reading(values: Tensor) -> OfRay:
        def read(s: Tensor, t: Tensor) -> Tensor:
            views = views_at(plain, t)
            points = s[..., None] * plain.across[views, None]
            return _read(values[views], scan.geometry[views], points, table)

        return read

    shift = reading(_monotonic((centre * across).sum(-1), real) - real)
    return Parallel(
        scan.geometry,
        scan.times,
        position=lambda s, t: s + shift(s, t),
        stretch=reading(stretch),
        offset=reading((centre * along).sum(-1) - stretch * middle[..., 0]),
        rotation=lambda _: angle[:, 0],
    )


def _divergent(
    scan: Scan, table: Grid, centre: Tensor, tangent: Tensor, distance: Tensor, spread: Tensor
) -> Compensable:
    """The virtual source is the point nearest to where the fitted rays would have theirs."""
    geometry, identity = scan.geometry, torch.eye(scan.grid.ndim, dtype=torch.float64)
    unit = normalize(tangent, dim=-1)
    across = (identity * (1 + ANCHOR) - unit[..., None] * unit[..., None, :]) * spread[..., None]
    origins = (centre - distance * tangent)[..., None]
    source = torch.linalg.solve(across.sum(1), (across @ origins).sum(1))[..., 0]
    real = (
        detector_points(geometry, table.points().flatten(1).T[:, 1 - scan.grid.ndim :])
        - geometry.emitter[:, None]
    )
    real, fitted = normalize(real, dim=-1, eps=1e-300), (centre - source[:, None]) / distance
    if geometry.beam == "fan":
        plain, every = Fan(geometry, scan.times), torch.arange(geometry.views)
        angles = _monotonic(plain.coordinates_of(fitted, every), plain.coordinates_of(real, every))
        fitted = fitted.norm(dim=-1, keepdim=True) * plain.deflected(angles, every)
    change = fitted - real

    def turn(directions: Tensor, views: Tensor) -> Tensor:
        points = geometry.emitter[views, None] + directions
        return directions + torch.stack(
            [_read(part, geometry[views], points, table) for part in change[views].unbind(-1)], -1
        )

    return (Fan if geometry.beam == "fan" else Cone).from_vectors(
        geometry, scan.times, turn, source - geometry.emitter
    )


def _monotonic(fitted: Tensor, real: Tensor) -> Tensor:
    """Neighbouring rays weigh different material, so their fits may cross. This keeps them in order."""
    sense = (real[:, -1:] - real[:, :1]).sign()
    excess = sense * (fitted - real / 4)
    return real / 4 + sense * (excess.cummax(1).values + excess.flip(1).cummin(1).values.flip(1)) / 2


def _read(values: Tensor, geometry: Geometry, points: Tensor, table: Grid) -> Tensor:
    """`values` (view, ray) of the table, at the rays through `points` (view, point, component)."""
    pixels = detector_pixels(geometry, points)
    pixels = pixels if geometry.beam == "cone" else torch.cat([0 * pixels[..., -1:], pixels[..., -1:]], -1)
    return _at(values.unflatten(1, table.shape), pixels, table)


def _at(images: Tensor, points: Tensor, grid: Grid) -> Tensor:
    """Each view's image at its points (view, ..., component), held constant beyond the grid."""
    scale, shift = grid.to_index()
    index = torch.minimum((points * scale + shift).clamp(min=0), 2 * shift)
    return interpolate(images, index.unbind(-1))
