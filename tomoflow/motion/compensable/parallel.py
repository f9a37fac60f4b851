"""Deformations that keep a parallel beam parallel."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry, unit_vectors
from tomoflow.motion import bases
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

TILT_TOLERANCE = 1e-9  # For the z components of the rays' unit vectors, summed over the views.


class Parallel(Compensable):
    """A deformation that keeps a parallel beam parallel: equation 12, and then a turn about z.

    A point lies on the ray at position s, at l along it. Both are lengths that count from the axis. It moves
    to the ray at `position(s, t)`, and to `offset(s, t)` + `stretch(s, t)` · l along that. In 3D every slice
    deforms alike.

    The functions take float64 tensors that lead with a view axis. One that is left out changes nothing.

    Args:
        geometry: The scan's geometry, a parallel beam at right angles to z.
        times: The scan's times, (view,), all distinct. By default they are `view / views`.
        position: The ray's new position, from s (view, point) and t (view, 1).
        stretch: The factor by which the ray is lengthened, from s and t.
        offset: The length by which points slide along the ray, from s and t.
        rotation: The turn about z in radians, which adds to the view's angle, from t (view,).
        conserve_mass: Whether to use the stretch that keeps every volume.

    Raises:
        ValueError: If the geometry does not fit, times repeat, or `stretch` comes with `conserve_mass`.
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
        self.position = position or (lambda s, _: s)
        self.offset = offset
        self.rotation = rotation
        self.along = unit_vectors(geometry.emitter)
        if self.along[:, :-2].detach().abs().sum() > TILT_TOLERANCE:
            raise ValueError("Parallel needs rays at right angles to z; for others use bases.Affine")
        self.across = across_from(-self.along)

    @classmethod
    def from_affine(cls, motion: Motion, geometry: Geometry, times: Array | None = None) -> Self:
        """Writes an affine motion as a deformation of the rays, by equations 24 to 26.

        Args:
            motion: A shift, or a rigid or affine motion.
            geometry: The scan's geometry.
            times: The scan's times, (view,), all distinct. By default they are `view / views`.

        Returns:
            The deformation that equals the motion at each view.

        Raises:
            ValueError: If the motion is not affine, conserves mass, or does not move all slices alike
                within their planes.
        """
        plain = cls(geometry, times)
        linear, shift = affine_parts(motion, plain.times)
        if not _keeps_slices(linear, shift):
            raise ValueError(
                "Parallel keeps each slice in its plane, and this motion does not; pass it to fbp as it is"
            )
        # What becomes of a unit step along a ray, and of one across it.
        ray = (linear @ plain.along[..., None])[..., 0]
        step = (linear @ plain.across[..., None])[..., 0]
        along = normalize(ray, dim=-1)
        across = across_from(-along)
        angle = torch.atan2(-(along * plain.across).sum(-1), (along * plain.along).sum(-1))

        def at_time(per_view: Tensor, t: Tensor) -> Tensor:
            return per_view[views_at(plain, t)].view_as(t)

        def component(direction: Tensor) -> OfRay:
            """Where the point at s, and l = 0, comes to lie along `direction`."""

            def of_ray(s: Tensor, t: Tensor) -> Tensor:
                slope = at_time((direction * step).sum(-1), t)
                intercept = at_time((direction * shift).sum(-1), t)
                return slope * s + intercept

            return of_ray

        return cls(
            geometry,
            times,
            position=component(across),
            offset=component(along),
            stretch=lambda _, t: at_time(ray.norm(dim=-1), t),
            rotation=lambda t: at_time(angle, t),
        )

    def coordinates(self, points: Tensor, views: Tensor) -> Tensor:
        return (points * self.across[views, None]).sum(-1)

    def mapped(self, points: Tensor, views: Tensor) -> Tensor:
        s = self.coordinates(points, views)
        t = self.times[views, None]
        along = self.along[views, None]
        across = self.across[views, None]
        slide = (self.stretch(s, views) - 1) * (points * along).sum(-1)
        if self.offset:
            slide = slide + self.offset(s, t)
        sideways = self.position(s, t) - s
        moved = points + sideways[..., None] * across + slide[..., None] * along
        return moved + moved @ self.rigid()[views, :, :-1].mT

    def rigid(self) -> Tensor:
        angles = torch.zeros_like(self.times)
        if self.rotation:
            angles = angles + self.rotation(self.times)
        # Among the coefficients of `Rigid`, the angle about z follows the translation.
        zeros_around = (2, 0) if self.grid.ndim == 2 else (3, 2)
        return bases.Rigid().matrix(pad(angles[:, None], zeros_around))

    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        nudge = NUDGE * max(self.grid.extent)
        spread = self.position(coordinates + nudge, times) - self.position(coordinates - nudge, times)
        return 2 * nudge / spread


def _keeps_slices(linear: Tensor, shift: Tensor) -> bool:
    """Whether x → linear @ x + shift leaves z as it is and moves all slices alike. In 2D it always does."""
    identity = torch.eye(linear.shape[-1])
    changes_z = (linear[:, :-2] - identity[:-2]).any() or shift[:, :-2].any()
    depends_on_z = linear[:, -2:, :-2].any()
    return not (changes_z or depends_on_z)
