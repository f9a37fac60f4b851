"""Deformations that keep the rays of a fan or cone beam meeting in one point."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry
from tomoflow.motion.compensable.base import (
    NUDGE,
    Compensable,
    OfRay,
    OfTime,
    across_from,
    affine_parts,
    views_at,
)
from tomoflow.motion.motion import Motion
from tomoflow.runtime.checks import Array


class Divergent(Compensable):
    """A point at l along a ray from the source moves to `stretch` · l along another, and is translated."""

    def __init__(
        self,
        geometry: Geometry,
        times: Array | None,
        stretch: OfRay | None,
        translation: OfTime | None,
        conserve_mass: bool,
    ) -> None:
        super().__init__(geometry, times, stretch, conserve_mass)
        self.translation = translation

    @abstractmethod
    def coordinates_of(self, directions: Tensor, views: Tensor) -> Tensor:
        """Of the rays along unit vectors (view, point, component)."""

    @abstractmethod
    def deflected(self, coordinates: Tensor, views: Tensor) -> Tensor:
        """The unit vectors along the rays that these are mapped onto."""

    @classmethod
    @abstractmethod
    def from_vectors(
        cls,
        geometry: Geometry,
        times: Array | None,
        turn: Callable[[Tensor, Tensor], Tensor],
        translation: Tensor,
    ) -> Self:
        """Where `turn(directions, views)` gives each ray's image, with its stretch as its length."""

    @classmethod
    def from_affine(cls, motion: Motion, geometry: Geometry, times: Array | None = None) -> Self:
        """Equations 27 and 28."""
        linear, shift, _ = affine_parts(
            motion, cls.from_vectors(geometry, times, lambda rays, _: rays, geometry.emitter)
        )
        translation = (linear @ geometry.emitter[..., None])[..., 0] + shift - geometry.emitter
        return cls.from_vectors(
            geometry, times, lambda directions, views: directions @ linear[views].mT, translation
        )

    def coordinates(self, points: Tensor, views: Tensor) -> Tensor:
        return self.coordinates_of(
            normalize(points - self.geometry.emitter[views, None], dim=-1, eps=1e-300), views
        )

    def mapped(self, points: Tensor, views: Tensor) -> Tensor:
        source, rays = self.geometry.emitter[views, None], self.coordinates(points, views)
        lengths = self.stretch(rays, views) * (points - source).norm(dim=-1)
        return source + self.rigid()[views, None, :, -1] + lengths[..., None] * self.deflected(rays, views)

    def rigid(self) -> Tensor:
        shift = torch.zeros_like(self.geometry.emitter) + (
            self.translation(self.times) if self.translation else 0
        )
        return pad(shift[..., None], (self.grid.ndim, 0))


class Fan(Divergent):
    """Equation 18, then `translation(t)`, (view, component).

    The ray at angle α moves to `angle(α, t)`, and is lengthened by `stretch(α, t)`. Angles count from the
    line to the axis, and grow towards higher columns.
    """

    beam = "fan"

    def __init__(
        self,
        geometry: Geometry,
        times: Array | None = None,
        *,
        angle: OfRay | None = None,
        stretch: OfRay | None = None,
        translation: OfTime | None = None,
        conserve_mass: bool = False,
    ) -> None:
        super().__init__(geometry, times, stretch, translation, conserve_mass)
        self.angle = angle or (lambda alpha, _: alpha)
        self.inward = normalize(-geometry.emitter, dim=-1, eps=1e-300)
        self.across = across_from(-self.inward)

    @classmethod
    def from_vectors(
        cls,
        geometry: Geometry,
        times: Array | None,
        turn: Callable[[Tensor, Tensor], Tensor],
        translation: Tensor,
    ) -> Self:
        plain = cls(geometry, times)

        def image(alpha: Tensor, t: Tensor) -> Tensor:
            return turn(plain.deflected(alpha, views := views_at(plain, t)), views)

        return cls(
            geometry,
            times,
            angle=lambda alpha, t: plain.coordinates_of(image(alpha, t), views_at(plain, t)),
            stretch=lambda alpha, t: image(alpha, t).norm(dim=-1),
            translation=lambda _: translation,
        )

    def coordinates_of(self, directions: Tensor, views: Tensor) -> Tensor:
        across, inward = ((directions @ axis[views, :, None])[..., 0] for axis in (self.across, self.inward))
        return torch.atan2(across, inward)

    def deflected(self, coordinates: Tensor, views: Tensor) -> Tensor:
        alpha = self.angle(coordinates, self.times[views, None])[..., None]
        return alpha.cos() * self.inward[views, None] + alpha.sin() * self.across[views, None]

    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        return (
            2 * NUDGE / (self.angle(coordinates + NUDGE, times) - self.angle(coordinates - NUDGE, times))
        ).sqrt()


class Cone(Divergent):
    """Equations 34 and 38.

    The ray along a unit vector ζ, (view, point, component), turns to `direction(ζ, t)`, which is normalised.
    It is lengthened by `stretch(ζ, t)`, (view, point), and moved by `translation(t)`, (view, component).
    """

    beam = "cone"

    def __init__(
        self,
        geometry: Geometry,
        times: Array | None = None,
        *,
        direction: OfRay | None = None,
        stretch: OfRay | None = None,
        translation: OfTime | None = None,
        conserve_mass: bool = False,
    ) -> None:
        super().__init__(geometry, times, stretch, translation, conserve_mass)
        self.direction = direction or (lambda zeta, _: zeta)

    @classmethod
    def from_vectors(
        cls,
        geometry: Geometry,
        times: Array | None,
        turn: Callable[[Tensor, Tensor], Tensor],
        translation: Tensor,
    ) -> Self:
        plain = cls(geometry, times)

        def image(zeta: Tensor, t: Tensor) -> Tensor:
            return turn(zeta, views_at(plain, t))

        return cls(
            geometry,
            times,
            direction=image,
            stretch=lambda zeta, t: image(zeta, t).norm(dim=-1),
            translation=lambda _: translation,
        )

    def coordinates_of(self, directions: Tensor, views: Tensor) -> Tensor:
        return directions

    def deflected(self, coordinates: Tensor, views: Tensor) -> Tensor:
        return normalize(self.direction(coordinates, self.times[views, None]), dim=-1)

    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        def turned(points: Tensor) -> Tensor:
            lengths = points.norm(dim=-1, keepdim=True)
            return lengths * normalize(self.direction(points / lengths, times), dim=-1)

        nudges = NUDGE * torch.eye(3, dtype=torch.float64)
        columns = [
            (turned(coordinates + nudge) - turned(coordinates - nudge)) / (2 * NUDGE) for nudge in nudges
        ]
        return torch.linalg.det(torch.stack(columns, -1)) ** (-1 / 3)
