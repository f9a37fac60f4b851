"""Deformations that keep the rays of a fan or cone beam meeting in one point."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry, unit_vectors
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
        """The coordinates of the rays that run along unit vectors, (view, point, component)."""

    @abstractmethod
    def deflected(self, coordinates: Tensor, views: Tensor) -> Tensor:
        """The unit vectors, (view, point, component), of the rays onto which the given rays are mapped."""

    @classmethod
    @abstractmethod
    def from_vectors(
        cls,
        geometry: Geometry,
        times: Array | None,
        turn: Callable[[Tensor, Tensor], Tensor],
        translation: Tensor,
    ) -> Self:
        """Builds the deformation from what it does to the rays' unit vectors.

        Args:
            geometry: The scan's geometry.
            times: The scan's times, (view,), all distinct. None means `view / views`.
            turn: Takes unit vectors, (view, point, component), and the indices of their views, (view,).
                Returns vectors along the new rays, whose lengths are the stretch.
            translation: The shift of each view's source, (view, component), in lengths.
        """

    @classmethod
    def from_affine(cls, motion: Motion, geometry: Geometry, times: Array | None = None) -> Self:
        """Writes an affine motion as a deformation of the rays, by equations 27 and 28.

        Args:
            motion: A shift, or a rigid or affine motion.
            geometry: The scan's geometry.
            times: The scan's times, (view,), all distinct. By default they are `view / views`.

        Returns:
            The deformation that equals the motion at each view.

        Raises:
            ValueError: If the motion is not affine, or conserves mass.
        """
        source = geometry.emitter
        # Building any deformation checks the geometry and the times.
        checked = cls.from_vectors(geometry, times, lambda directions, _: directions, source)
        linear, shift = affine_parts(motion, checked.times)
        translation = (linear @ source[..., None])[..., 0] + shift - source

        def turn(directions: Tensor, views: Tensor) -> Tensor:
            return directions @ linear[views].mT

        return cls.from_vectors(geometry, times, turn, translation)

    def coordinates(self, points: Tensor, views: Tensor) -> Tensor:
        directions = unit_vectors(points - self.geometry.emitter[views, None])
        return self.coordinates_of(directions, views)

    def mapped(self, points: Tensor, views: Tensor) -> Tensor:
        source = self.geometry.emitter[views, None]
        rays = self.coordinates(points, views)
        lengths = self.stretch(rays, views) * (points - source).norm(dim=-1)
        virtual_source = source + self.rigid()[views, None, :, -1]
        return virtual_source + lengths[..., None] * self.deflected(rays, views)

    def rigid(self) -> Tensor:
        shift = torch.zeros_like(self.geometry.emitter)
        if self.translation:
            shift = shift + self.translation(self.times)
        return pad(shift[..., None], (self.grid.ndim, 0))


class Fan(Divergent):
    """A deformation that keeps a fan beam a fan: equation 18, and then a translation.

    A ray is known by its angle α in radians, which counts from the line from the source to the axis, and
    grows towards higher columns.

    The functions take float64 tensors that lead with a view axis. One that is left out changes nothing.

    Args:
        geometry: The scan's geometry, a fan beam.
        times: The scan's times, (view,), all distinct. By default they are `view / views`.
        angle: The ray's new angle, from α (view, point) and t (view, 1).
        stretch: The factor by which the ray is lengthened, from α and t.
        translation: The shift that follows, (view, component) in lengths, from t (view,).
        conserve_mass: Whether to use the stretch that keeps every volume.

    Raises:
        ValueError: If the geometry does not fit, times repeat, or `stretch` comes with `conserve_mass`.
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
        self.inward = unit_vectors(-geometry.emitter)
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

        def new_ray(alpha: Tensor, t: Tensor) -> Tensor:
            views = views_at(plain, t)
            return turn(plain.deflected(alpha, views), views)

        return cls(
            geometry,
            times,
            angle=lambda alpha, t: plain.coordinates_of(new_ray(alpha, t), views_at(plain, t)),
            stretch=lambda alpha, t: new_ray(alpha, t).norm(dim=-1),
            translation=lambda _: translation,
        )

    def coordinates_of(self, directions: Tensor, views: Tensor) -> Tensor:
        across = (directions @ self.across[views, :, None])[..., 0]
        inward = (directions @ self.inward[views, :, None])[..., 0]
        return torch.atan2(across, inward)

    def deflected(self, coordinates: Tensor, views: Tensor) -> Tensor:
        alpha = self.angle(coordinates, self.times[views, None])[..., None]
        return alpha.cos() * self.inward[views, None] + alpha.sin() * self.across[views, None]

    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        spread = self.angle(coordinates + NUDGE, times) - self.angle(coordinates - NUDGE, times)
        return (2 * NUDGE / spread).sqrt()


class Cone(Divergent):
    """A deformation that keeps a cone beam a cone: equations 34 and 38.

    A ray is known by the unit vector ζ along it.

    The functions take float64 tensors that lead with a view axis. One that is left out changes nothing.

    Args:
        geometry: The scan's geometry, a cone beam.
        times: The scan's times, (view,), all distinct. By default they are `view / views`.
        direction: A vector along the new ray, from ζ (view, point, component) and t (view, 1). Its length
            does not matter.
        stretch: The factor by which the ray is lengthened, (view, point), from ζ and t.
        translation: The shift that follows, (view, component) in lengths, from t (view,).
        conserve_mass: Whether to use the stretch that keeps every volume.

    Raises:
        ValueError: If the geometry does not fit, times repeat, or `stretch` comes with `conserve_mass`.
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

        def new_ray(zeta: Tensor, t: Tensor) -> Tensor:
            return turn(zeta, views_at(plain, t))

        return cls(
            geometry,
            times,
            direction=new_ray,
            stretch=lambda zeta, t: new_ray(zeta, t).norm(dim=-1),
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
        jacobian = torch.stack(columns, -1)
        return torch.linalg.det(jacobian) ** (-1 / 3)
