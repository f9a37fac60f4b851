"""What the compensable deformations share: they are motions that are known view by view."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import nearest, view_times
from tomoflow.motion import bases, laws
from tomoflow.motion.motion import Motion
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

OfRay: TypeAlias = Callable[[Tensor, Tensor], Tensor]
OfTime: TypeAlias = Callable[[Tensor], Tensor]

# Of the mesh that stands in for a deformation in the projector and in files.
NODE_SPACING, MOST_NODES = 2, {2: 129, 3: 33}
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
                "each view is deformed in its own way, so give each view of the scan a time of its own"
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

    def amplitudes(self, times: Tensor) -> Tensor:
        own = self.times[views_at(self, times)]
        if (own - times).abs().max() > 1e-3 * self.times.sort().values.diff().min():
            raise ValueError(
                "the deformation was made for other times than the views'; pass it times=scan.times"
            )
        return super().amplitudes(times)

    @property
    def coefficients(self) -> Tensor:  # type: ignore[override]
        assert isinstance(self.basis, bases.Mesh)
        nodes = torch.stack(torch.meshgrid(*self.basis.knots(self.grid), indexing="ij"))
        return self._field(nodes, self.times.argsort())

    def displacement(
        self, time: Array, grid: Grid | None = None, *, coefficients: Array | None = None
    ) -> Tensor:
        if coefficients is not None:
            return super().displacement(time, grid, coefficients=coefficients)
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


def views_at(deformation: Compensable, times: Tensor) -> Tensor:
    """The view that each of the times that a deformation's functions receive belongs to."""
    known, order = deformation.times.sort()
    return order[nearest(known, times.reshape(-1))]


def across_from(outward: Tensor) -> Tensor:
    """The direction of growing columns, for a view from `outward`."""
    return torch.cat([outward[:, :-2], -outward[:, -1:], outward[:, -2:-1]], 1)


def affine_parts(
    motion: Motion, plain: Compensable
) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]:
    """M and b at each view, and a function that picks one value per view by time."""
    if motion.conserve_mass:
        raise ValueError("from_affine takes a motion that keeps brightness; pass this one to fbp as it is")
    matrices = motion.matrices(plain.times)
    linear = matrices[..., :-1] + torch.eye(motion.grid.ndim)
    return linear, matrices[..., -1], lambda values, t: values[views_at(plain, t)].view_as(t)
