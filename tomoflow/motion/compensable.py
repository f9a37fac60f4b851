"""Deformations that keep the projection geometry (Desbat, Roux and Grangeat, 2006), which FBP removes exactly.

Each maps every ray of a view onto a ray of a virtual view, and is linear along it. They are given as
functions of a ray's coordinate and the time. Both arguments lead with a view axis, and broadcast.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from tomoflow import checks
from tomoflow.checks import Array
from tomoflow.geometry import Geometry
from tomoflow.grid import Grid
from tomoflow.motion import bases, laws
from tomoflow.motion.motion import Motion
from tomoflow.scan import nearest, view_times

__all__ = ["Compensable", "Cone", "Fan", "Parallel"]

OfRay: TypeAlias = Callable[[Tensor, Tensor], Tensor]
OfTime: TypeAlias = Callable[[Tensor], Tensor]

NODE_SPACING, MOST_NODES = (
    2,
    {2: 129, 3: 33},
)  # Of the mesh that stands in for it in the projector and in files.
NUDGE = 1e-5  # The step of finite differences, relative to a coordinate's range.


class Compensable(Motion, ABC):
    """A motion that is known at each view of one geometry. Between views it is that of the nearest.

    Its `coefficients` are computed: a mesh for each view, which follows the functions and their gradients.
    """

    beam: str

    def __init__(
        self, geometry: Geometry, times: Array | None, stretch: OfRay | None, conserve_mass: bool
    ) -> None:
        nn.Module.__init__(self)
        if geometry.beam != self.beam:
            raise ValueError(
                f"{type(self).__name__} deforms the rays of a {self.beam} beam, not of a {geometry.beam} beam"
            )
        if conserve_mass and stretch is not None:
            raise ValueError("conserve_mass chooses the stretch; pass only one of them")
        self.geometry, self.times, self.grid = geometry, view_times(times, geometry.views), geometry.grid
        if len(self.times.unique()) < len(self.times):
            raise ValueError(
                "each view is deformed in its own way, so it needs a time of its own; leave times out"
            )
        self._stretch = self._incompressible if conserve_mass else stretch
        nodes = [min(math.ceil(n / NODE_SPACING) + 1, MOST_NODES[self.grid.ndim]) for n in self.grid.shape]
        # The density needs no weight: where mass is conserved, so is volume.
        self.basis, self.law, self.conserve_mass = bases.Mesh(nodes), laws.Steps(self.times), False

    @abstractmethod
    def coordinates(self, points: Tensor, views: Tensor) -> Tensor:
        """(view, point, ...): the coordinate of the ray through each of `points` (view, point, component)."""

    @abstractmethod
    def mapped(self, points: Tensor, views: Tensor) -> Tensor:
        """Γ: where `points` (view, point, component) are in the reference image."""

    @abstractmethod
    def rigid(self) -> Tensor:
        """(view, component, ndim + 1): the motion that takes each view to its virtual one."""

    @abstractmethod
    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        """Equation 32, and its like in the other beams."""

    def stretch(self, coordinates: Tensor, views: Tensor) -> Tensor:
        """c, (view, point): by how much each ray is lengthened."""
        ones = coordinates.new_ones(coordinates.shape[:2])
        return ones if self._stretch is None else ones * self._stretch(coordinates, self.times[views, None])

    @property
    def coefficients(self) -> Tensor:  # type: ignore[override]
        assert isinstance(self.basis, bases.Mesh)
        nodes = torch.stack(torch.meshgrid(*self.basis.knots(self.grid), indexing="ij"))
        return self._field(nodes, self.times.argsort())

    def displacement(self, time: Array, grid: Grid | None = None) -> Tensor:
        time, (times, order) = checks.as_precise(time, "time"), self.times.sort()
        field = self._field((grid or self.grid).points(), order[nearest(times, time.reshape(-1))])
        return field.reshape(time.shape + field.shape[1:])

    forward = displacement

    def _field(self, points: Tensor, views: Tensor) -> Tensor:
        flat = points.flatten(1).T
        parts = views.split(max(2**20 // len(flat), 1))
        moved = torch.cat([self.mapped(flat.expand(len(part), -1, -1), part) - flat for part in parts])
        return moved.mT.reshape(len(views), *points.shape)

    def extra_repr(self) -> str:
        return f"{self.geometry.views} views"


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
        self.across = _turned(-self.along)

    @classmethod
    def from_affine(cls, motion: Motion, geometry: Geometry, times: Array | None = None) -> Self:
        """Equations 24 to 26."""
        plain = cls(geometry, times)
        linear, shift, at = _affine(motion, plain)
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
        across = _turned(-along)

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


class Divergent(Compensable):
    """A point at l along a ray from the source moves to `stretch` · l along another, and then by `translation`."""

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
        linear, shift, _ = _affine(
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
        self.angle, self.inward = (
            angle or (lambda alpha, _: alpha),
            normalize(-geometry.emitter, dim=-1, eps=1e-300),
        )
        self.across = _turned(-self.inward)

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


def views_at(deformation: Compensable, times: Tensor) -> Tensor:
    """The view that each of the times that a deformation's functions receive belongs to."""
    known, order = deformation.times.sort()
    return order[nearest(known, times.reshape(-1))]


def _turned(outward: Tensor) -> Tensor:
    """The direction of growing columns, for a view from `outward`."""
    return torch.cat([outward[:, :-2], -outward[:, -1:], outward[:, -2:-1]], 1)


def _affine(motion: Motion, plain: Compensable) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]:
    """M and b at each view, and a function that picks one value per view by time."""
    if motion.conserve_mass:
        raise ValueError("from_affine takes a motion that keeps brightness; pass this one to fbp as it is")
    matrices = motion.matrices(plain.times)
    linear = matrices[..., :-1] + torch.eye(motion.grid.ndim)
    return linear, matrices[..., -1], lambda values, t: values[views_at(plain, t)].view_as(t)
