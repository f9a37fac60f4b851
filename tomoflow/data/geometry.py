"""Where the rays of a scan run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.grid import Grid, centred
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

Sizes = float | Sequence[float]


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """The grid of the image, and the source and detector of every view.

    Build one with `parallel`, `fan`, `cone` or `from_vectors`. Angles, distances, offsets and vectors
    may be tensors that require gradients. Vectors are float64, with their components in axis order.
    """

    grid: Grid
    detector: tuple[int, ...]
    """(columns,) or (rows, columns)."""
    beam: str
    """'parallel', 'fan' or 'cone'."""
    emitter: Tensor
    """(view, component): the source, or in parallel beam the direction of the rays."""
    centre: Tensor
    """(view, component): the centre of the detector."""
    steps: Tensor
    """(view, detector axis, component): from one pixel to the next."""
    arc: bool = False
    """Whether the columns lie on a circle about the source."""

    def __post_init__(self) -> None:
        views, ndim = len(self.emitter), self.grid.ndim
        expected = {
            "source or direction": (views, ndim),
            "centre": (views, ndim),
            "steps": (views, ndim - 1, ndim),
        }
        for (name, shape), vectors in zip(expected.items(), self._vectors(), strict=True):
            if vectors.shape != shape or not views:
                raise ValueError(
                    f"{name} must have shape {shape} for {views} views of a {ndim}D image, "
                    f"but has shape {tuple(vectors.shape)}"
                )
        frame = normalize(torch.cat([self.direction[:, None], self.steps], 1).detach(), dim=-1, eps=1e-300)
        if (flat := torch.linalg.det(frame).abs() < 1e-9).any():
            raise ValueError(
                f"in view {int(flat.nonzero()[0])} the beam and the detector's steps do not span the space; "
                "give vectors that are not zero, with the beam crossing the detector"
            )
        half = torch.tensor(self.grid.extent, dtype=torch.float64) / 2
        if self.beam != "parallel" and (inside := (self.emitter.abs() < half).all(-1)).any():
            view = int(inside.nonzero()[0])
            raise ValueError(
                f"the source is inside the volume: in view {view} it is "
                f"{self.emitter[view].detach().norm():g} "
                f"from the centre, and the volume reaches to {half[-2:].norm():g}; increase source_distance, "
                "or reduce shape or voxel_size (all lengths share one unit)"
            )

    @classmethod
    def parallel(
        cls,
        angles: Array,
        shape: Sequence[int],
        detector: int | Sequence[int],
        *,
        pixel_size: Sizes = 1.0,
        voxel_size: Sizes = 1.0,
        detector_offset: Array = 0.0,
    ) -> Self:
        """A parallel beam, 2D or 3D: the point (y, x) falls on position x·cos θ − y·sin θ.

        `detector_offset` is the position of the detector's centre along its rows, as a length, for all
        views or for each.
        """
        return cls._circular(angles, Grid(shape, voxel_size), detector, pixel_size, detector_offset)

    @classmethod
    def fan(
        cls,
        angles: Array,
        shape: Sequence[int],
        detector: int | Sequence[int],
        *,
        source_distance: float | Tensor,
        detector_distance: float | Tensor,
        pixel_size: Sizes = 1.0,
        voxel_size: Sizes = 1.0,
        detector_offset: Array = 0.0,
        arc: bool = False,
    ) -> Self:
        """A 2D fan beam from (y, x) = source_distance · (cos θ, sin θ). Distances run from the axis.

        With `arc` the detector is a circle about the source, and its lengths run along that circle.
        """
        grid = Grid(shape, voxel_size)
        if grid.ndim != 2:
            raise ValueError(f"a fan beam needs a 2D shape, but shape is {grid.shape}; use Geometry.cone")
        distances = (source_distance, detector_distance)
        return cls._circular(angles, grid, detector, pixel_size, detector_offset, distances, arc)

    @classmethod
    def cone(
        cls,
        angles: Array,
        shape: Sequence[int],
        detector: int | Sequence[int],
        *,
        source_distance: float | Tensor,
        detector_distance: float | Tensor,
        pixel_size: Sizes = 1.0,
        voxel_size: Sizes = 1.0,
        detector_offset: Array = 0.0,
    ) -> Self:
        """A 3D cone beam on a circle about z, whose central plane is the fan beam."""
        grid = Grid(shape, voxel_size)
        if grid.ndim != 3:
            raise ValueError(f"a cone beam needs a 3D shape, but shape is {grid.shape}; use Geometry.fan")
        distances = (source_distance, detector_distance)
        return cls._circular(angles, grid, detector, pixel_size, detector_offset, distances)

    @classmethod
    def from_vectors(
        cls,
        shape: Sequence[int],
        detector: int | Sequence[int],
        *,
        centre: Array,
        steps: Array,
        source: Array | None = None,
        direction: Array | None = None,
        voxel_size: Sizes = 1.0,
    ) -> Self:
        """Any path of a flat detector, lit from a `source` or along a `direction`: helical, tilted, offset.

        `centre`, `source` and `direction` are (view, component). `steps` is (view, detector axis,
        component): the vectors from one row to the next (3D only) and from one column to the next.
        """
        grid = Grid(shape, voxel_size)
        if source is not None and direction is None:
            beam, emitter = "fan" if grid.ndim == 2 else "cone", checks.as_precise(source, "source")
        elif direction is not None and source is None:
            beam, emitter = "parallel", checks.as_precise(direction, "direction")
        else:
            raise ValueError("pass either source, for a fan or cone beam, or direction, for a parallel beam")
        vectors = checks.as_precise(centre, "centre"), checks.as_precise(steps, "steps")
        return cls(grid, _detector_shape(detector, grid), beam, emitter, *vectors)

    @classmethod
    def _circular(
        cls,
        angles: Array,
        grid: Grid,
        detector: int | Sequence[int],
        pixel_size: Sizes,
        detector_offset: Array,
        distances: tuple[float | Tensor, float | Tensor] | None = None,
        arc: bool = False,
    ) -> Self:
        angles = checks.as_list(angles, "angles")
        _warn_of_degrees(angles.detach())
        sizes = checks.per_axis(pixel_size, grid.ndim - 1, "pixel_size")
        pitch = torch.stack([_length(size, "pixel_size") for size in sizes])
        offset = checks.as_precise(detector_offset, "detector_offset").reshape(-1, 1)
        if len(offset) not in (1, len(angles)):
            raise ValueError(
                f"detector_offset has {len(offset)} entries for {len(angles)} views; pass one, or one each"
            )
        outward = pad(torch.stack([angles.cos(), angles.sin()], -1), (grid.ndim - 2, 0))
        across = pad(torch.stack([-angles.sin(), angles.cos()], -1), (grid.ndim - 2, 0))
        if distances is None:
            beam, emitter, centre = "parallel", -outward, offset * across
        else:
            beam = "fan" if grid.ndim == 2 else "cone"
            source_distance = _length(distances[0], "source_distance")
            radius = source_distance + checks.as_precise(distances[1], "detector_distance")
            radius = _length(radius, "source_distance + detector_distance")
            emitter = source_distance * outward
            if arc:
                cos, sin = (offset / radius).cos(), (offset / radius).sin()
                centre = emitter + radius * (sin * across - cos * outward)
                across = cos * across + sin * outward
            else:
                centre = emitter - radius * outward + offset * across
        upward = torch.eye(3, dtype=torch.float64)[:1].expand(len(angles), 3)
        steps = torch.stack([upward, across][3 - grid.ndim :], 1) * pitch[:, None]
        return cls(grid, _detector_shape(detector, grid), beam, emitter, centre, steps, arc)

    @property
    def views(self) -> int:
        return len(self.emitter)

    @property
    def projection_shape(self) -> tuple[int, ...]:
        """(view, column) or (view, row, column)."""
        return (self.views, *self.detector)

    @property
    def direction(self) -> Tensor:
        """(view, component): along the ray that meets the detector's centre. Not of unit length."""
        return self.emitter if self.beam == "parallel" else self.centre - self.emitter

    @property
    def angles(self) -> Tensor:
        """Each view's angle about z in radians, going from view to view the short way round."""
        outward = -self.emitter if self.beam == "parallel" else self.emitter
        angles = torch.atan2(outward[:, -1], outward[:, -2])
        turns = pad((angles.diff() / (2 * torch.pi)).round().cumsum(0), (1, 0))
        return angles - 2 * torch.pi * turns

    @property
    def pixel_size(self) -> tuple[float, ...]:
        """The mean size of a pixel along each detector axis."""
        return tuple(self.steps.detach().norm(dim=-1).mean(0).tolist())

    @property
    def requires_grad(self) -> bool:
        return any(vectors.requires_grad for vectors in self._vectors())

    def rays(self) -> tuple[Tensor, Tensor]:
        """Every ray, as `matrices` (view, 2, component, 4) and a table of `columns` (2, column).

        A point on the ray and its direction are `matrices[view] @ (1, row, *columns[:, column])`, with
        the row counted from the detector's centre.
        """
        zero = torch.zeros_like(self.centre)
        index, bend = centred(self.detector[-1]), zero
        columns = torch.stack([index, torch.zeros_like(index)])
        if self.arc:
            pitch = (self.steps[:, -1].norm(dim=-1) / self.direction.norm(dim=-1)).mean()
            columns = torch.stack([(index * pitch).sin() / pitch, 1 - (index * pitch).cos()])
            bend = -self.direction
        row_step = self.steps[:, 0] if self.grid.ndim == 3 else zero
        pixel = torch.stack([self.centre, row_step, self.steps[:, -1], bend], -1)
        emitter = pad(self.emitter[..., None], (0, 3))
        if self.beam == "parallel":
            return torch.stack([pixel, emitter], 1), columns
        # A point near the axis, since a far one would lose its precision in float32.
        nearest = (-(self.emitter * self.direction).sum(-1) / self.direction.square().sum(-1)).detach()
        return torch.stack(
            [emitter + nearest[:, None, None] * (pixel - emitter), pixel - emitter], 1
        ), columns

    def ray_lengths(self, like: Tensor, views: slice = slice(None)) -> Tensor:
        """The length of each direction in `rays`, in the dtype of `like`. It broadcasts as projections."""
        if self.beam == "parallel":
            return self.emitter[views].norm(dim=-1).to(like).reshape(-1, *[1] * len(self.detector))
        # A ray's direction is `central + row · rise`, so its squared length is a quadratic in the row.
        matrices, columns = self.rays()
        direction = matrices[:, 1]
        central, rise = direction[..., :1] + direction[..., 2:] @ columns, direction[..., 1:2]
        quadratic = [(a * b).sum(1) for a, b in ((central, central), (2 * central, rise), (rise, rise))]
        if self.grid.ndim == 2:
            return quadratic[0][views].sqrt().to(like)
        # Scaled to the order of 1, so that no unit of length overflows float32 when squared.
        scale, rows = quadratic[0].detach().mean(), centred(self.detector[0]).to(like)[:, None]
        constant, linear, square = ((term[views] / scale).to(like)[:, None] for term in quadratic)
        return torch.addcmul(constant, rows, torch.addcmul(linear, rows, square)).sqrt_() * scale.sqrt().to(
            like
        )

    def __getitem__(self, views: Any) -> Self:
        """The geometry of some views, picked by a slice, indices or a mask."""
        views = torch.arange(self.views)[views].reshape(-1)
        return replace(self, emitter=self.emitter[views], centre=self.centre[views], steps=self.steps[views])

    def binned(self, factor: float) -> Self:
        """The same volume and detector, in voxels and pixels about `factor` times as large."""
        detector = tuple(max(round(n / factor), 1) for n in self.detector)
        growth = torch.tensor(self.detector, dtype=torch.float64) / torch.tensor(detector)
        return replace(
            self, grid=self.grid.binned(factor), detector=detector, steps=self.steps * growth[:, None]
        )

    def cropped(self, *ranges: slice) -> Self:
        """With only some rows and columns of a flat detector: one slice for each of its axes."""
        kept = [range(size)[part] for size, part in zip(self.detector, ranges, strict=True)]
        offsets = [
            (part.start + part.stop - size) / 2 for part, size in zip(kept, self.detector, strict=True)
        ]
        centre = self.centre + torch.tensor(offsets, dtype=torch.float64) @ self.steps
        return replace(self, detector=tuple(map(len, kept)), centre=centre)

    def raised(self, height: float) -> Self:
        """With source and detector moved along z, as if the grid had sunk."""
        shift = torch.tensor([height, 0, 0], dtype=torch.float64)
        return replace(
            self, emitter=self.emitter + shift * (self.beam != "parallel"), centre=self.centre + shift
        )

    def displaced(self, matrices: Tensor) -> Self:
        """The geometry after each view's points x move by `matrices[view] @ (x, 1)`, an affine motion."""
        linear, shift = matrices[..., :-1], matrices[..., -1]

        def turned(vectors: Tensor) -> Tensor:
            return vectors + torch.einsum("vij,v...j->v...i", linear, vectors)

        emitter = turned(self.emitter) + (0 if self.beam == "parallel" else shift)
        return replace(self, emitter=emitter, centre=turned(self.centre) + shift, steps=turned(self.steps))

    def __repr__(self) -> str:
        return f"Geometry({self.beam} beam, {self.views} views of {self.detector} pixels, {self.grid})"

    def _vectors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.emitter, self.centre, self.steps


def _warn_of_degrees(angles: Tensor) -> None:
    """Many turns in radians are plausible, but not in round steps or to just 180 or 360."""
    span, twentieths = float(angles.max() - angles.min()), 20 * angles.diff()
    round_steps = bool(((twentieths - twentieths.round()).abs() < 1e-4).all())
    if span >= 45 and (round_steps or any(0.97 < span / degrees < 1.001 for degrees in (180, 360))):
        warnings.warn(
            f"the angles span {span:g} radians, which looks like degrees; convert them with numpy.radians",
            stacklevel=4,
        )


def _length(value: float | Tensor, name: str) -> Tensor:
    length = checks.as_precise(value, name)
    if length.numel() != 1:
        raise ValueError(f"{name} must be one number, but has shape {tuple(length.shape)}")
    checks.positive(length.detach(), name)
    return length.reshape(())


def _detector_shape(detector: int | Sequence[int], grid: Grid) -> tuple[int, ...]:
    return tuple(checks.count(n, "detector") for n in checks.per_axis(detector, grid.ndim - 1, "detector"))
