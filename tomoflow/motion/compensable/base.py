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
"""A function of the rays' coordinates, (view, point, ...), and of the views' times, (view, 1)."""
OfTime: TypeAlias = Callable[[Tensor], Tensor]
"""A function of the views' times, (view,)."""

# The mesh that stands in for a deformation in the projector and in files.
NODE_SPACING = 2  # In voxels.
MOST_NODES = {2: 129, 3: 33}  # Per axis, in 2D and in 3D.

NUDGE = 1e-5  # The step of finite differences, relative to a coordinate's range.
TIME_TOLERANCE = 1e-3  # Times count as equal within this fraction of the shortest gap between views.
POINTS_AT_ONCE = 2**20  # Over all views in one call of `mapped`.


class Compensable(Motion, ABC):
    """A motion that is known at each view of one geometry. Between views it is that of the nearest.

    Its `coefficients` are computed: a mesh for each view, which follows the functions and their gradients.
    Build one with `Parallel`, `Fan` or `Cone`.

    Args:
        geometry: The scan's geometry, whose beam must be that of the subclass.
        times: The scan's times, (view,), all distinct. None means `view / views`.
        stretch: The factor by which each ray is lengthened. None means 1.
        conserve_mass: Whether to use the stretch that keeps every volume.

    Raises:
        ValueError: If the beam is another, times repeat, or both `stretch` and `conserve_mass` are given.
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
        self.geometry = geometry
        self.times = view_times(times, geometry.views)
        self.grid = geometry.grid
        if len(self.times.unique()) < len(self.times):
            raise ValueError(
                "each view is deformed in its own way, so give each view of the scan a time of its own"
            )
        self._stretch = self._incompressible if conserve_mass else stretch
        most_nodes = MOST_NODES[self.grid.ndim]
        nodes = [min(math.ceil(voxels / NODE_SPACING) + 1, most_nodes) for voxels in self.grid.shape]
        self.basis = bases.Mesh(nodes)
        self.law = laws.Steps(self.times)
        # The density needs no weight: where mass is conserved, so is volume.
        self.conserve_mass = False

    @abstractmethod
    def coordinates(self, points: Tensor, views: Tensor) -> Tensor:
        """Finds the ray through each point.

        Args:
            points: (view, point, component), in lengths.
            views: The indices of the views, (view,).

        Returns:
            The rays' coordinates: positions or angles, (view, point), or in a cone beam unit vectors,
            (view, point, component).
        """

    @abstractmethod
    def mapped(self, points: Tensor, views: Tensor) -> Tensor:
        """Applies the deformation, which is Γ in the paper.

        Args:
            points: (view, point, component), in lengths.
            views: The indices of the views, (view,).

        Returns:
            Where the points are in the reference image, (view, point, component).
        """

    @abstractmethod
    def rigid(self) -> Tensor:
        """The displacement matrices, (view, component, ndim + 1), that take each view to its virtual one."""

    @abstractmethod
    def _incompressible(self, coordinates: Tensor, times: Tensor) -> Tensor:
        """The stretch that keeps every volume: equation 32, and its like in the other beams."""

    def stretch(self, coordinates: Tensor, views: Tensor) -> Tensor:
        """Evaluates the factor by which each ray is lengthened, which is c in the paper.

        Args:
            coordinates: The rays, as the method `coordinates` gives them.
            views: The indices of the views, (view,).

        Returns:
            The factors, (view, point).
        """
        ones = coordinates.new_ones(coordinates.shape[:2])
        if self._stretch is None:
            return ones
        return ones * self._stretch(coordinates, self.times[views, None])

    def amplitudes(self, times: Tensor) -> Tensor:
        """As `Motion.amplitudes`, but raises ValueError for a time that is not one of its views'."""
        own_times = self.times[views_at(self, times)]
        shortest_gap = self.times.sort().values.diff().min()
        if (own_times - times).abs().max() > TIME_TOLERANCE * shortest_gap:
            raise ValueError(
                "the deformation was made for other times than the views'; pass it times=scan.times"
            )
        return super().amplitudes(times)

    @property
    def coefficients(self) -> Tensor:  # type: ignore[override]
        """The displacements of the mesh's nodes, (view, component, *nodes), in the order of time."""
        assert isinstance(self.basis, bases.Mesh)
        nodes = torch.stack(torch.meshgrid(*self.basis.knots(self.grid), indexing="ij"))
        return self._field(nodes, self.times.argsort())

    def displacement(
        self, time: Array, grid: Grid | None = None, *, coefficients: Array | None = None
    ) -> Tensor:
        """As `Motion.displacement`. It is exact, unless `coefficients` of the mesh are given."""
        if coefficients is not None:
            return super().displacement(time, grid, coefficients=coefficients)
        time = checks.as_precise(time, "time")
        grid = grid or self.grid
        field = self._field(grid.points(), views_at(self, time))
        return field.reshape(time.shape + field.shape[1:])

    forward = displacement

    def _field(self, points: Tensor, views: Tensor) -> Tensor:
        """The displacement of `points` (component, *shape) in some views: (view, component, *shape)."""
        flat = points.flatten(1).T
        batches = views.split(max(POINTS_AT_ONCE // len(flat), 1))
        fields = [self.mapped(flat.expand(len(batch), -1, -1), batch) - flat for batch in batches]
        return torch.cat(fields).mT.reshape(len(views), *points.shape)

    def extra_repr(self) -> str:
        return f"{self.geometry.views} views"


def views_at(deformation: Compensable, times: Tensor) -> Tensor:
    """The index of the deformation's view that is nearest to each of `times`, as a vector."""
    known, order = deformation.times.sort()
    return order[nearest(known, times.reshape(-1))]


def across_from(outward: Tensor) -> Tensor:
    """The direction of growing columns, for a view from `outward`."""
    return torch.cat([outward[:, :-2], -outward[:, -1:], outward[:, -2:-1]], 1)


def affine_parts(motion: Motion, times: Tensor) -> tuple[Tensor, Tensor]:
    """M, (view, component, component), and b, (view, component), of a motion that takes x to M x + b."""
    if motion.conserve_mass:
        raise ValueError("from_affine takes a motion that keeps brightness; pass this one to fbp as it is")
    matrices = motion.matrices(times)
    linear = matrices[..., :-1] + torch.eye(motion.grid.ndim)
    return linear, matrices[..., -1]
