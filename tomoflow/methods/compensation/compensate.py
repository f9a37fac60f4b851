"""A still sample's scan, from that of a moving one (Desbat, Roux and Grangeat, 2006)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.backends.kernels import Sample
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, along, centred
from tomoflow.data.scan import Scan
from tomoflow.motion import Motion, bases
from tomoflow.motion.compensable import Compensable, Fan, Parallel
from tomoflow.operators import Warp
from tomoflow.operators.autograd import run
from tomoflow.operators.filters import extended
from tomoflow.operators.projector import require_compatible
from tomoflow.operators.resampling import interpolation

FEWEST_NODES, NODE_SPACING = 24, 8  # Across a cone's detector, and in pixels. Its map is linear between them.


def is_compensable(motion: Motion) -> bool:
    return isinstance(motion, Compensable) or isinstance(motion.basis, bases.Global)


def compensate(scan: Scan, motion: Motion) -> Scan:
    """The reference image's projections along virtual views, by weighting and rebinning.

    `motion` is from `tomoflow.motion.compensable`, or is rigid or affine, under which an arc comes back flat.
    """
    require_compatible(motion, scan.geometry)
    if isinstance(motion, Compensable):
        return _rebinned(scan, motion)
    # An affine map takes a flat detector to a flat one, so section 3.3 needs no interpolation.
    matrices, scan = motion.matrices(scan.times), flattened(scan)
    determinants = torch.linalg.det(matrices[..., :-1] + torch.eye(scan.grid.ndim))
    _require(determinants > 0, "the motion mirrors or flattens the sample")
    virtual, own = displaced(scan.geometry, matrices), scan.share.own
    stretch = virtual.ray_lengths(scan.projections, own) / scan.geometry.ray_lengths(scan.projections, own)
    if motion.conserve_mass:
        stretch = stretch / determinants[own].to(stretch).reshape(-1, *[1] * (stretch.ndim - 1))
    return Scan(scan.projections * stretch, virtual, scan.times, notes=scan.notes, share=scan.share)


def flattened(scan: Scan) -> Scan:
    """An arc's projections, resampled to the flat detector that touches it at its centre."""
    geometry, columns = scan.geometry, scan.geometry.detector[0]
    if not geometry.arc:
        return scan
    pitch = (geometry.steps[:, 0].norm(dim=-1) / geometry.direction.norm(dim=-1)).mean()
    half = float(pitch.detach()) * (columns - 1) / 2
    if half > math.radians(80):
        raise ValueError(
            f"fbp takes arcs of up to 160°, but this one spans {math.degrees(2 * half):.0f}°; use cgls"
        )
    flat = columns + 2 * int((math.tan(half) - half) / float(pitch.detach()))
    resampled = _along_rows(scan.projections, ((centred(flat) * pitch).atan() / pitch)[None])
    return Scan(
        resampled,
        replace(geometry, detector=(flat,), arc=False),
        scan.times,
        notes=scan.notes,
        share=scan.share,
    )


def _rebinned(scan: Scan, motion: Compensable) -> Scan:
    """Equations 17, 22 and 39."""
    geometry, p, views = scan.geometry, scan.projections, torch.arange(len(scan.times))
    vectors = (geometry.emitter, motion.geometry.emitter)
    if vectors[0].shape != vectors[1].shape or not torch.allclose(
        *vectors, atol=1e-9 * float(vectors[0].abs().max())
    ):
        raise ValueError("the deformation was made for other views; build it on this scan's geometry")
    motion.amplitudes(scan.times)  # Refuses other times.
    virtual, own = displaced(geometry, motion.rigid()), scan.share.own
    if isinstance(motion, Parallel | Fan):
        coordinates, targets = _columns(geometry, motion)
        stretch = _stretch(motion, coordinates, targets)
        rebinned = _rebinned_rows(p, targets[own], stretch[own], _widened(geometry.detector[-1], targets))
    else:
        counts = [min(n, max(FEWEST_NODES, n // NODE_SPACING)) for n in geometry.detector]
        nodes = [
            centred(count, (n - 1) / (count - 1 or 1))
            for n, count in zip(geometry.detector, counts, strict=True)
        ]
        points = detector_points(geometry, pixels := torch.cartesian_prod(*nodes))
        targets = detector_pixels(virtual, motion.mapped(points, views))
        stretch = _stretch(motion, motion.coordinates(points, views), targets)
        sizes = tuple(map(_widened, geometry.detector, targets.unbind(-1)))
        rebinned = _rebinned_planes(p, nodes, targets[own] - pixels, stretch[own], sizes)
    return Scan(
        rebinned,
        replace(virtual, detector=tuple(rebinned.shape[1:])),
        scan.times,
        notes=scan.notes,
        share=scan.share,
    )


def _columns(geometry: Geometry, motion: Parallel | Fan) -> tuple[Tensor, Tensor]:
    """(view, column): each ray's coordinate, and the column of the virtual detector that it goes to."""
    columns, times = centred(geometry.detector[-1]), motion.times[:, None]
    ends = detector_points(geometry, torch.tensor([[0.0], [1.0]], dtype=torch.float64))
    centre, neighbour = motion.coordinates(ends, torch.arange(geometry.views)).split(1, 1)
    if isinstance(motion, Parallel) or geometry.arc:  # The coordinate is linear in the column.
        coordinates = torch.addcmul(centre, neighbour - centre, columns)
        moved = (motion.position if isinstance(motion, Parallel) else motion.angle)(coordinates, times)
        return coordinates, (moved - centre) / (neighbour - centre)
    vectors = torch.stack([geometry.direction, geometry.steps[:, 0]], 2)
    (a, b), (c, d) = ((axis[:, None] @ vectors).unbind(2) for axis in (motion.across, motion.inward))
    coordinates = torch.atan2(torch.addcmul(a, b, columns), torch.addcmul(c, d, columns))
    slope = motion.angle(coordinates, times).tan()
    return coordinates, (slope * c - a) / (b - slope * d)


def _stretch(motion: Compensable, coordinates: Tensor, targets: Tensor) -> Tensor:
    stretch = motion.stretch(coordinates, torch.arange(len(coordinates)))
    admissible = (stretch.amin(1) > 0) & (targets.flatten(1).sum(1) + stretch.sum(1)).isfinite()
    _require(admissible, "the stretch is not positive, or the map not monotonic,")
    return stretch


def _widened(size: int, targets: Tensor) -> int:
    """The virtual detector holds every ray, up to three times the measured size."""
    return size + 2 * min(max(math.ceil(float(targets.detach().abs().max()) - size / 2), 0), size)


def _rebinned_rows(p: Tensor, targets: Tensor, stretch: Tensor, columns: int) -> Tensor:
    """`targets` and `stretch`, (view, column), say where each column goes."""
    targets = targets.to(p).contiguous()
    steps, wanted = targets.diff(), centred(columns).to(p).repeat(len(p), 1)
    # A map may stand still at a point, but not turn back.
    _require((steps > -1e-4).all(1) & (targets[:, -1] > targets[:, 0]), "the map is not monotonic")
    left = (torch.searchsorted(targets.detach(), wanted) - 1).clamp_(0, steps.shape[1] - 1)
    source = left + (wanted - targets.gather(1, left)) / steps.gather(1, left).clamp(min=1e-6)
    weighted = p * stretch.to(p).reshape(len(p), *[1] * (p.ndim - 2), -1)
    return _along_rows(weighted, source - steps.shape[1] / 2)


def _rebinned_planes(
    p: Tensor, nodes: list[Tensor], shifts: Tensor, stretch: Tensor, sizes: tuple[int, ...]
) -> Tensor:
    """`shifts` (view, node, axis) and `stretch` (view, node) are given at the pixel coordinates `nodes`."""
    mesh = Grid(
        [len(axis) for axis in nodes],
        [float(axis[-1] - axis[0]) / (len(axis) - 1 or 1) or 1 for axis in nodes],
    )
    shifts, stretch = shifts.mT.unflatten(2, mesh.shape), stretch.unflatten(1, mesh.shape)
    _require((Warp(mesh).jacobian(shifts) > 0).flatten(1).all(1), "the map is not monotonic")
    wide = Grid(
        [math.ceil((n - 1) / step) + 1 for n, step in zip(sizes, mesh.voxel_size, strict=True)],
        mesh.voxel_size,
    )
    back = Warp(wide).inverse(along(shifts, interpolation(mesh, wide, continued=True)).to(p))
    measured, virtual = Grid(p.shape[1:]), Grid(sizes)
    points = along(back, interpolation(wide, virtual)) + (
        virtual.points() + measured.to_index()[1][:, None, None]
    ).to(p)
    weighted = p * along(stretch.to(p), interpolation(mesh, measured))
    return run(
        Sample(measured.shape, (math.prod(sizes),), cubic=True),
        weighted,
        points.flatten(2),
        batch=points.shape[:1],
    ).unflatten(1, sizes)


def _along_rows(p: Tensor, columns: Tensor) -> Tensor:
    """Each view's rows at `columns` (view or 1, point) from the centre, by cubic interpolation."""
    rows = extended(p, 1).reshape(len(p), -1, p.shape[-1] + 2)
    index = torch.arange(rows.shape[1]).to(p)[:, None]
    points = torch.stack(torch.broadcast_tensors(index, columns.to(p)[:, None] + (rows.shape[2] - 1) / 2), 1)
    kernel = Sample(tuple(rows.shape[1:]), (math.prod(points.shape[2:]),), cubic=True)
    return run(kernel, rows, points.flatten(2), batch=points.shape[:1]).reshape(*p.shape[:-1], -1)


def detector_points(geometry: Geometry, pixels: Tensor) -> Tensor:
    """(view, pixel, component): the detector at `pixels` (pixel, its last axes) from its centre."""
    steps = geometry.steps[:, -pixels.shape[1] :]
    if not geometry.arc:
        return geometry.centre[:, None] + pixels @ steps
    pitch = (steps[:, 0].norm(dim=-1) / geometry.direction.norm(dim=-1)).mean()
    features = torch.cat([(pixels * pitch).cos(), (pixels * pitch).sin() / pitch], 1)
    return geometry.emitter[:, None] + features @ torch.cat([geometry.direction[:, None], steps], 1)


def detector_pixels(geometry: Geometry, points: Tensor) -> Tensor:
    """The inverse of `detector_points`, for any point on a pixel's ray."""
    origin = geometry.centre if geometry.beam == "parallel" else geometry.emitter
    parts = (points - origin[:, None]) @ torch.linalg.inv(
        torch.cat([geometry.direction[:, None], geometry.steps], 1)
    )
    if geometry.beam == "parallel":
        return parts[..., 1:]
    if not geometry.arc:
        return parts[..., 1:] / parts[..., :1]
    pitch = (geometry.steps[:, 0].norm(dim=-1) / geometry.direction.norm(dim=-1)).mean()
    return torch.atan2(parts[..., 1:] * pitch, parts[..., :1]) / pitch


def displaced(geometry: Geometry, matrices: Tensor) -> Geometry:
    if geometry.beam != "parallel":
        sources = (
            geometry.emitter + (matrices[..., :-1] @ geometry.emitter[..., None])[..., 0] + matrices[..., -1]
        )
        outside = (sources.abs() >= torch.tensor(geometry.grid.extent) / 2).any(1)
        _require(outside, "the virtual source enters the volume that holds the object")
    return geometry.displaced(matrices)


def _require(admissible: Tensor, fault: str) -> None:
    if not admissible.all():
        views = (~admissible).nonzero()
        raise ValueError(
            f"{fault} in {len(views)} of the views, first in view {int(views[0])}; "
            "correct the motion, or leave those views out"
        )
