"""Filtered backprojection, and in cone beam the method of Feldkamp, Davis and Kress (1984)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import centred
from tomoflow.data.scan import Scan
from tomoflow.methods.compensation.compensate import compensate, displaced, flattened, is_compensable
from tomoflow.methods.compensation.redundancy import is_offset, ray_shares
from tomoflow.methods.compensation.source_path import SourcePath
from tomoflow.methods.compensation.unwarping import movement
from tomoflow.motion import Motion
from tomoflow.motion.compensable import Compensable
from tomoflow.operators.backprojection import Movement, backproject, shadow_matrices
from tomoflow.operators.filters import WINDOWS, extended, ramp_filtered
from tomoflow.operators.projector import require_compatible
from tomoflow.result import Result
from tomoflow.runtime import checks

CUT_OFF = 0.1  # Projections that end above this share of their largest value are truncated.
CACHED = 2**17  # Pixels that the CPU filters at once.


def fbp(scan: Scan, motion: Motion | None = None, *, filter: str = "ram-lak") -> Result:
    """Reconstructs in one pass from views about z, differentiably in the projections and in any motion.

    The views may come in any order and spacing, over a full, short or offset scan. `filter` is
    'ram-lak', 'shepp-logan', 'cosine', 'hamming' or 'hann'.

    A rigid, affine or compensable `motion` is removed exactly (Desbat, Roux and Grangeat, 2006), and any
    other by backprojecting along the warped rays. `settings['compensation']` says 'exact' or 'warped'.
    """
    require_compatible(motion, scan.geometry)
    exact = motion is not None and is_compensable(motion)
    flat = _virtual(scan, motion)
    plan = Plan.between(scan.geometry, flat.geometry, scan.times, motion, filter, scan.projections)
    shortfalls, moved = list(plan.shortfalls), plan.movement
    if motion is not None and (ends := _ends(scan)) > CUT_OFF and not is_offset(scan.geometry):
        shortfalls.append(
            f"the projections are truncated, ending at up to {ends:.0%} of their peak, so the motion cannot "
            "be removed exactly; expect shading, or use an iterative method on a grid that holds the sample"
        )
    for shortfall in shortfalls:
        warnings.warn(shortfall, stacklevel=2)

    own = scan.share.own
    part = backproject(*plan.weighted_and_filtered(flat.own(), own), moved and moved.of_views(own))
    # The gradient by a motion would be only this process's part.
    image = scan.share.summed(part if scan.share.is_whole else part.detach())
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


@dataclass(frozen=True)
class Plan:
    """All that `fbp` derives from geometry and motion. Each view and row is then filtered on its own."""

    geometry: Geometry
    """The virtual one."""
    motion: Motion | None
    shares: Tensor
    normals: Tensor | None
    movement: Movement | None
    margin: int
    filter: str
    shortfalls: tuple[str, ...]

    @classmethod
    def of(
        cls, geometry: Geometry, times: Tensor, motion: Motion | None, filter: str, like: Tensor
    ) -> "Plan":
        """For a flat detector, and a motion in a basis."""
        affine = motion is not None and is_compensable(motion)
        virtual = displaced(geometry, motion.matrices(times)) if motion is not None and affine else geometry
        return cls.between(geometry, virtual, times, motion, filter, like)

    @classmethod
    def between(
        cls,
        measured: Geometry,
        virtual: Geometry,
        times: Tensor,
        motion: Motion | None,
        filter: str,
        like: Tensor,
    ) -> "Plan":
        checks.one_of(filter, WINDOWS, "filter")
        exact, path = motion is not None and is_compensable(motion), SourcePath.of(virtual, times, measured)
        shares, shortfalls = path.shares() if path else ray_shares(virtual, measured)
        if (
            not path
            and virtual.beam != "parallel"
            and not torch.equal(virtual.emitter[:, -2:], measured.emitter[:, -2:])
        ):
            shortfalls.append(
                "the virtual source's path is taken for a circle, since the views do not follow it closely; "
                "expect some shading, or use an iterative method"
            )
        said = tuple(f"with the motion compensated, {text}" if exact else text for text in shortfalls)
        moved = None if motion is None or exact else movement(measured, times, motion, like)
        return cls(
            virtual, motion, shares, path.normals() if path else None, moved, _margin(virtual), filter, said
        )

    def filtered(self, part: Scan, views: Tensor) -> tuple[Tensor, Geometry]:
        """Of some measured views, which may lack rows: what to backproject, and through which geometry."""
        return self.weighted_and_filtered(_virtual(part, self.motion), views)

    def weighted_and_filtered(self, virtual: Scan, views: Tensor | slice) -> tuple[Tensor, Geometry]:
        p, geometry = virtual.projections, virtual.geometry
        shares = self.shares[views].to(p).reshape(len(p), *[1] * (p.ndim - 2), -1)
        obliquity = _obliquity(geometry, None if self.normals is None else self.normals[views], p)
        at_once = max(CACHED // math.prod(geometry.detector) if p.is_cpu else len(p), 1)
        parts = [
            ramp_filtered(extended(p[some] * shares[some] * obliquity(some), self.margin), self.filter)
            for some in (slice(first, first + at_once) for first in range(0, len(p), at_once))
        ]
        wide = replace(geometry, detector=(*geometry.detector[:-1], p.shape[-1] + 2 * self.margin))
        return torch.cat(parts), wide


def _virtual(scan: Scan, motion: Motion | None) -> Scan:
    return flattened(compensate(scan, motion) if motion is not None and is_compensable(motion) else scan)


def _ends(scan: Scan) -> float:
    """The highest end of a row, averaged over a few views against noise, over the largest value."""
    p, share = scan.projections.detach(), scan.share
    ends = share.everywhere(p[..., [0, -1]])
    return float(ends.unfold(0, min(8, len(ends)), 1).mean(-1).max() / share.largest(p).clamp(min=1e-30))


def _margin(geometry: Geometry) -> int:
    """The columns to add on each side: voxels need the filtered projections beyond the detector."""
    corners = torch.cartesian_prod(*(torch.tensor([0.0, n - 1]) for n in geometry.grid.shape)).double()
    shadows = shadow_matrices(geometry).detach() @ pad(corners, (0, 1), value=1).T
    columns = geometry.detector[-1]
    reach = float((shadows[:, -1] / shadows[:, 0] - (columns - 1) / 2).abs().max())
    return math.ceil(min(max(reach + 2 - columns / 2, columns / 2), 2 * columns))


def _obliquity(geometry: Geometry, normals: Tensor | None, like: Tensor) -> Callable[[slice], Tensor]:
    """Of some views: the change of variables from parallel rays to the detector's, over a pixel's width."""
    steps, direction = geometry.steps, geometry.direction
    per_view = (-1, *[1] * len(geometry.detector))
    if geometry.beam == "parallel":
        beam = normalize(direction, dim=-1, eps=1e-300)
        width = (steps[:, -1] - (steps[:, -1] * beam).sum(-1, keepdim=True) * beam).norm(dim=-1)
        return (beam[:, -2:].norm(dim=-1) / width).to(like).reshape(per_view).__getitem__

    # The distance from the source to the detector's plane scales all vectors to the order of 1.
    distance = 1 / torch.linalg.inv(torch.cat([direction[:, None], steps], 1))[:, :, 0].norm(dim=-1)
    # At right angles to the source's velocity per angle, and as long.
    normal = -geometry.emitter[:, -2:] if normals is None else normals
    central, inward, *paces = (
        (vectors / distance[:, None]).to(like).T.reshape(vectors.shape[-1], *per_view)
        for vectors in (direction, normal / steps[:, -1].norm(dim=-1, keepdim=True), *steps.unbind(1))
    )
    pixels = torch.meshgrid(*(centred(size).to(like) for size in geometry.detector), indexing="ij")

    def of(views: slice) -> Tensor:
        rays = central[:, views]
        for pace, index in zip(paces, pixels, strict=True):
            rays = rays.addcmul(pace[:, views], index)
        return (rays[-2:] * inward[:, views]).sum(0) / rays.square().sum(0).sqrt()

    return of
