"""Filtered backprojection, and in cone beam the method of Feldkamp, Davis and Kress (1984)."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow import checks
from tomoflow.geometry import Geometry
from tomoflow.grid import centred
from tomoflow.methods._redundancy import is_offset, ray_shares
from tomoflow.methods._source_path import SourcePath
from tomoflow.methods._unwarping import movement
from tomoflow.methods.compensation import compensate, flattened, is_compensable
from tomoflow.motion import Motion
from tomoflow.motion.compensable import Compensable
from tomoflow.operators.backprojection import backproject, shadow_matrices
from tomoflow.operators.filters import WINDOWS, extended, ramp_filtered
from tomoflow.operators.projector import require_compatible
from tomoflow.result import Result
from tomoflow.scan import Scan

CUT_OFF = 0.1  # Projections that end above this share of their largest value are truncated.


def fbp(scan: Scan, motion: Motion | None = None, *, filter: str = "ram-lak") -> Result:
    """Reconstructs in one pass from views about z, differentiably in the projections and in any motion.

    The views may come in any order and spacing, over a full, short or offset scan. `filter` is
    'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.

    A rigid, affine or compensable `motion` is removed exactly (Desbat, Roux and Grangeat, 2006), and any
    other by backprojecting along the warped rays. `settings['compensation']` says 'exact' or 'warped'.
    """
    checks.one_of(filter, WINDOWS, "filter")
    require_compatible(motion, scan.geometry)
    exact = motion is not None and is_compensable(motion)
    flat = flattened(compensate(scan, motion) if motion is not None and exact else scan)
    p, geometry = flat.projections, flat.geometry

    path = SourcePath.of(geometry, scan.times, scan.geometry)
    shares, shortfalls = path.shares() if path else ray_shares(geometry, scan.geometry)
    if (
        not path
        and geometry.beam != "parallel"
        and not torch.equal(geometry.emitter[:, -2:], scan.geometry.emitter[:, -2:])
    ):
        shortfalls.append(
            "the virtual source's path is taken for a circle, since the views do not follow it closely; "
            "expect some shading, or use an iterative method"
        )
    shortfalls = [f"with the motion compensated, {text}" if exact else text for text in shortfalls]
    if motion is not None and (ends := _ends(scan.projections)) > CUT_OFF and not is_offset(scan.geometry):
        shortfalls.append(
            f"the projections are truncated, ending at up to {ends:.0%} of their peak, so the motion cannot "
            "be removed exactly; expect shading, or use an iterative method on a grid that holds the sample"
        )
    for shortfall in shortfalls:
        warnings.warn(shortfall, stacklevel=2)

    p = p * shares.to(p).reshape(len(p), *[1] * (p.ndim - 2), -1) * _obliquity(geometry, path, p)
    margin = _margin(geometry)
    wide = replace(geometry, detector=(*geometry.detector[:-1], p.shape[-1] + 2 * margin))
    moved = None if motion is None or exact else movement(scan, motion)
    image = backproject(ramp_filtered(extended(p, margin), filter), wide, moved)

    settings, notes = {"filter": filter}, [*scan.notes, *shortfalls]
    if motion is not None:
        settings["compensation"] = "exact" if exact else "warped"
        motion = motion if isinstance(motion, Compensable) else motion.with_coefficients(motion.coefficients)
    if moved:
        notes.append(
            "the motion bends the rays, so it was removed by the warped backprojection, which is approximate"
        )
    return Result(
        scan=scan,
        image=image,
        motion=motion,
        method="fbp",
        converged=True,
        settings=settings,
        notes=tuple(notes),
    )


def _ends(projections: Tensor) -> float:
    """The highest end of a row, averaged over a few views against noise, over the largest value."""
    ends = projections.detach()[..., [0, -1]]
    return float(
        ends.unfold(0, min(8, len(ends)), 1).mean(-1).max() / projections.detach().max().clamp(min=1e-30)
    )


def _margin(geometry: Geometry) -> int:
    """The columns to add on each side: voxels need the filtered projections beyond the detector."""
    corners = torch.cartesian_prod(*(torch.tensor([0.0, n - 1]) for n in geometry.grid.shape)).double()
    shadows = shadow_matrices(geometry).detach() @ pad(corners, (0, 1), value=1).T
    columns = geometry.detector[-1]
    reach = float((shadows[:, -1] / shadows[:, 0] - (columns - 1) / 2).abs().max())
    return math.ceil(min(max(reach + 2 - columns / 2, columns / 2), 2 * columns))


def _obliquity(geometry: Geometry, path: SourcePath | None, like: Tensor) -> Tensor:
    """The change of variables from parallel rays to the detector's own, over the width of a pixel."""
    steps, direction = geometry.steps, geometry.direction
    per_view = (-1, *[1] * len(geometry.detector))
    if geometry.beam == "parallel":
        beam = normalize(direction, dim=-1, eps=1e-300)
        width = (steps[:, -1] - (steps[:, -1] * beam).sum(-1, keepdim=True) * beam).norm(dim=-1)
        return (beam[:, -2:].norm(dim=-1) / width).to(like).reshape(per_view)

    # The distance from the source to the detector's plane scales all vectors to the order of 1.
    distance = 1 / torch.linalg.inv(torch.cat([direction[:, None], steps], 1))[:, :, 0].norm(dim=-1)
    rays = (direction / distance[:, None]).to(like).T.reshape(len(direction.T), *per_view)
    for axis, size in enumerate(geometry.detector):
        pixels = centred(size).to(like).reshape(-1, *[1] * (len(geometry.detector) - 1 - axis))
        rays = rays + (steps[:, axis] / distance[:, None]).to(like).T.reshape(len(rays), *per_view) * pixels
    # At right angles to the source's velocity per angle, and as long.
    normal = path.normals() if path else -geometry.emitter[:, -2:]
    inward = (normal / (distance * steps[:, -1].norm(dim=-1))[:, None]).to(like)
    return (rays[-2:] * inward.T.reshape(2, *per_view)).sum(0) / rays.square().sum(0).sqrt()
