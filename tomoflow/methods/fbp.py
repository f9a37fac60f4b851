"""Filtered backprojection, and in cone beam the method of Feldkamp, Davis and Kress (1984)."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow import checks
from tomoflow.backends.kernels import Sample
from tomoflow.geometry import Geometry
from tomoflow.grid import centred
from tomoflow.methods._redundancy import ray_shares
from tomoflow.operators.autograd import run
from tomoflow.operators.backprojection import backproject, shadow_matrices
from tomoflow.operators.filters import WINDOWS, extended, ramp_filtered
from tomoflow.result import Result
from tomoflow.scan import Scan


def fbp(scan: Scan, *, filter: str = "ram-lak") -> Result:
    """Reconstructs a still sample in one pass, differentiably, from views on a circle about z.

    The views may come in any order and spacing, over a full, short or offset scan. `filter` is
    'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.
    """
    checks.one_of(filter, WINDOWS, "filter")
    p, geometry = _flattened(scan) if scan.geometry.arc else (scan.projections, scan.geometry)
    shares, shortfalls = ray_shares(geometry)
    for shortfall in shortfalls:
        warnings.warn(shortfall, stacklevel=2)

    p = p * shares.to(p).reshape(len(p), *[1] * (p.ndim - 2), -1) * _obliquity(geometry, p)
    margin = _margin(geometry)
    wide = replace(geometry, detector=(*geometry.detector[:-1], p.shape[-1] + 2 * margin))
    image = backproject(ramp_filtered(extended(p, margin), filter), wide)
    notes = (*scan.notes, *shortfalls)
    return Result(
        scan=scan, image=image, method="fbp", converged=True, settings={"filter": filter}, notes=notes
    )


def _margin(geometry: Geometry) -> int:
    """The columns to add on each side: voxels need the filtered projections beyond the detector."""
    corners = torch.cartesian_prod(*(torch.tensor([0.0, n - 1]) for n in geometry.grid.shape)).double()
    shadows = shadow_matrices(geometry).detach() @ pad(corners, (0, 1), value=1).T
    columns = geometry.detector[-1]
    reach = float((shadows[:, -1] / shadows[:, 0] - (columns - 1) / 2).abs().max())
    return math.ceil(min(max(reach + 2 - columns / 2, columns / 2), 2 * columns))


def _obliquity(geometry: Geometry, like: Tensor) -> Tensor:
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
    inward = (-geometry.emitter[:, -2:] / (distance * steps[:, -1].norm(dim=-1))[:, None]).to(like)
    return (rays[-2:] * inward.T.reshape(2, *per_view)).sum(0) / rays.square().sum(0).sqrt()


def _flattened(scan: Scan) -> tuple[Tensor, Geometry]:
    """An arc's projections, resampled to the flat detector that touches it at its centre."""
    geometry, columns = scan.geometry, scan.geometry.detector[0]
    pitch = (geometry.steps[:, 0].norm(dim=-1) / geometry.direction.norm(dim=-1)).mean()
    half = float(pitch.detach()) * (columns - 1) / 2
    if half > math.radians(80):
        raise ValueError(
            f"fbp takes arcs of up to 160°, but this one spans {math.degrees(2 * half):.0f}°; use cgls"
        )
    flat = columns + 2 * int((math.tan(half) - half) / float(pitch.detach()))
    points = (centred(flat) * pitch).atan() / pitch + (columns - 1) / 2 + 1
    points = torch.stack([torch.zeros_like(points), points]).to(scan.projections)
    rows = extended(scan.projections, 1)[:, None]
    resampled = run(Sample((1, columns + 2), (flat,), cubic=True), rows, points[None])
    return resampled, replace(geometry, detector=(flat,), arc=False)
