"""Deformations that keep a parallel beam parallel."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry
from tomoflow.motion import bases
from tomoflow.motion.compensable.base import NUDGE, Compensable, OfRay, OfTime, across_from, affine_parts
from tomoflow.motion.motion import Motion
from tomoflow.runtime.checks import Array


class Parallel(Compensable):
    """Equation 12, then a turn about z by `rotation(t)`, which adds to the view's angle.

    The ray at position s moves to `position(s, t)`, and a point at l along it to `offset(s, t)` +
    `stretch(s, t)` · l. Both s and l count from the axis. In 3D every slice deforms alike.
    """

    beam = "parallel"

    def __init__(
        self,
        geometry: Geometry,
        times: Array | None = None,
        *,
        position: OfRay | None = None,
        stretch: OfRay | None = None,
        offset: OfRay | None = None,
        rotation: OfTime | None = None,
        conserve_mass: bool = False,
    ) -> None:
        super().__init__(geometry, times, stretch, conserve_mass)
        self.position, self.offset, self.rotation = position or (lambda s, _: s), offset, rotation
        self.along = normalize(geometry.emitter, dim=-1, eps=1e-300)
        if self.along[:, :-2].detach().abs().sum() > 1e-9:
            raise ValueError("Parallel needs rays at right angles to z; for others use bases.Affine")
        self.across = across_from(-self.along)

    @classmethod
    def from_affine(cls, motion: Motion, geometry: Geometry, times: Array | None = None) -> Self:
        """Equations 24 to 26."""
        plain = cls(geometry, times)
        linear, shift, at = affine_parts(motion, plain)
        if (
            (linear[:, :-2] - torch.eye(geometry.grid.ndim)[:-2]).any()
            or linear[:, -2:, :-2].any()
            or shift[:, :-2].any()
        ):
            raise ValueError(
                "Parallel keeps each slice in its plane, and this motion does not; pass it to fbp as it is"
            )
        ray, step = ((linear @ vectors[..., None])[..., 0] for vectors in (plain.along, plain.across))
        along = normalize(ray, dim=-1)
        across = across_from(-along)

        def part(direction: Tensor) -> OfRay:
            return lambda s, t: at((direction * step).sum(-1), t) * s + at((direction * shift).sum(-1), t)

        angle = torch.atan2(-(along * plain.across).sum(-1), (along * plain.along).sum(-1))
        return cls(
            geometry,
            times,
            position=part(across),
            offset=part(along),
            stretch=lambda _, t: at(ray.norm(dim=-1), t),
            rotation=lambda t: at(angle, t),
        )

    def coordinates(self, points: Tensor, views: Tensor) -> Tensor:
        return (points * self.across[views, None]).sum(-1)

    def mapped(self, points: Tensor, views: Tensor) -> Tensor:
        s, t, along = self.coordinates(points, views), self.times[views, None], self.along[views, None]
        slide = (self.stretch(s, views) - 1) * (points * along).sum(-1) + (
            self.offset(s, t) if self.offset else 0
        )
        moved = (
            points
            + (self.position(s, t) - s)[..., None] * self.across[views, None]
            + slide[..., None] * along
        )
        return moved + moved @ self.rigid()[views, :, :-1].mT

    def rigid(self) -> Tensor:
        angles = torch.zeros_like(self.times) + (self.rotation(self.times) if self.rotation else 0)
        return bases.Rigid().matrix(pad(angles[:, None], (2, 0) if self.grid.ndim == 2 else (3, 2)))

    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        nudge = NUDGE * max(self.grid.extent)
        return (
            2
            * nudge
            / (self.position(coordinates + nudge, times) - self.position(coordinates - nudge, times))
        )
