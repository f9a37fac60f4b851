"""Ellipses and ellipsoids, whose line integrals are known exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, centred
from tomoflow.data.scan import Scan, view_times
from tomoflow.motion import Motion, bases
from tomoflow.motion.compensable import Compensable
from tomoflow.phantoms.shapes import HEAD
from tomoflow.phantoms.simulation import Phantom, measured
from tomoflow.runtime.checks import Array


@dataclass(frozen=True)
class Ellipsoids:
    """The sum of `values` over the sets |forms @ (x − centres)| ≤ 1."""

    values: Tensor
    centres: Tensor
    forms: Tensor

    @classmethod
    def head(cls, size: float, ndim: int = 2, values: Sequence[float] | None = None) -> Self:
        """The shape `shepp_logan`, spanning `size`, with its own contrast or other `values`."""
        own, centres, halves, degrees = (
            torch.tensor(column, dtype=torch.float64) for column in zip(*HEAD, strict=True)
        )
        turns = bases.Rigid().matrix(torch.nn.functional.pad(-degrees.deg2rad()[:, None], (3, 2)))[
            ..., :3
        ] + torch.eye(3)
        halves = torch.cat([halves.amax(1, keepdim=True), halves], 1) * size / 2
        forms = (turns / halves[..., None])[:, -ndim:, -ndim:]
        centres = torch.nn.functional.pad(centres, (ndim - 2, 0)) * size / 2
        return cls(own if values is None else torch.tensor(values).double(), centres, forms)

    def frame(self, grid: Grid, motion: Motion | None = None, time: float = 0.0) -> Tensor:
        """The true object at a time."""

        def shape(points: Tensor) -> Tensor:
            points, total = points.movedim(0, -1), torch.zeros_like(points[0])
            for value, centre, form in zip(
                self.values, self.centres.float(), self.forms.float(), strict=True
            ):
                total += value * (((points - centre) @ form.T).square().sum(-1) <= 1)
            return total

        return Phantom(shape, 2, motion).frame(grid, time)

    @torch.no_grad()
    def scan(
        self,
        geometry: Geometry,
        motion: Motion | None = None,
        times: Array | None = None,
        *,
        noise: float = 0.0,
        seed: int = 0,
    ) -> Scan:
        """Exact integrals along the ray through each pixel's centre, which the motion must keep straight."""
        matrices, columns = geometry.rays()
        rows = centred(geometry.detector[0] if geometry.grid.ndim == 3 else 1)[:, None]
        features = torch.stack(
            torch.broadcast_tensors(torch.ones_like(rows), rows, *columns[:, None])
        ).flatten(1)
        clean, times = torch.empty(geometry.views, features.shape[1]), view_times(times, geometry.views)
        for views in torch.arange(geometry.views).split(max(2**17 // features.shape[1], 1)):
            point, direction = (matrices[views] @ features).mT.unbind(1)
            step = direction / direction.norm(dim=-1, keepdim=True) * min(geometry.grid.voxel_size)
            start, end = (_mapped(motion, x, views, times) for x in (point, point + step))
            clean[views] = (self._integrals(start, end - start) * step.norm(dim=-1)).float()
        return measured(clean.reshape(geometry.projection_shape), geometry, times, noise, seed)

    def _integrals(self, point: Tensor, direction: Tensor) -> Tensor:
        """Over the parameter of the lines."""
        total = torch.zeros_like(point[..., 0])
        for value, centre, form in zip(self.values, self.centres, self.forms, strict=True):
            p, d = (point - centre) @ form.T, direction @ form.T
            a, b, c = d.square().sum(-1), (p * d).sum(-1), p.square().sum(-1) - 1
            total += value * 2 * (b * b - a * c).clamp(min=0).sqrt() / a
        return total


def _mapped(motion: Motion | None, points: Tensor, views: Tensor, times: Tensor) -> Tensor:
    if motion is None:
        return points
    if isinstance(motion, Compensable):
        return motion.mapped(points, views)
    matrices = motion.matrices(times[views])
    if motion.conserve_mass:
        raise ValueError("exact integrals need a motion that keeps brightness; use Phantom")
    return points + points @ matrices[..., :-1].mT + matrices[:, None, :, -1]
