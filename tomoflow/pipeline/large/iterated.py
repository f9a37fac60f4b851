"""A slab by an iterative method.

It is solved with all the detector's rows that see it, and with all the slices that the rays of those rows
meet. So neighbouring slabs overlap, by more the farther they are from a cone's central plane.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomoflow import methods
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, cropped
from tomoflow.data.scan import Scan
from tomoflow.losses.noise import misfit_scale
from tomoflow.methods.still.tv import sharpened
from tomoflow.motion import Motion
from tomoflow.motion.deformation import Deformation, Lattice, Matrices
from tomoflow.operators import Projector
from tomoflow.operators.resampling import resampled
from tomoflow.pipeline.large import budget
from tomoflow.pipeline.large.original import runs
from tomoflow.pipeline.large.reading import Reader
from tomoflow.result import Result
from tomoflow.result.large import Slab
from tomoflow.runtime import checkpoints

TV_ITERATIONS = 10
OVERLAP = 3  # Slices on each side of a slab that get all their rays too, since a prior joins them to it.
# The rays are traced through columns of voxels, from so many of the detector's columns and views.
PROBED_COLUMNS = 8
PROBED_VIEWS = 64
MOST_RUNS = 128  # Of slices. Each costs a projection.
# The copies that a method holds at its peak, of the slices and of the rows.
SLICE_COPIES = 18
ROW_COPIES = 12


@dataclass(frozen=True)
class Iterated:
    """Makes slabs by the function `method` of `tomoflow.methods`, with its keyword arguments `options`."""

    reader: Reader
    found: Result
    """Of the binned scan. It gives the motion, and says how far the sample extends."""
    method: str
    options: dict[str, Any]
    like: Tensor

    @cached_property
    def working(self) -> Grid:
        """Holds all the material that the rays meet, and the result's grid at its centre."""
        grid = self.reader.geometry.grid
        axes = zip(
            self._coarse_image.shape, self.found.grid.voxel_size, grid.shape, grid.voxel_size, strict=True
        )
        shape = [
            size + 2 * max(math.ceil((count * coarse_voxel / voxel - size) / 2 - 1e-6), 0)
            for count, coarse_voxel, size, voxel in axes
        ]
        return Grid(shape, grid.voxel_size)

    def bytes_needed(self, thickness: int) -> float:
        """For the dearest of the slabs that have so many slices."""
        depth = self.reader.geometry.grid.shape[0]
        return max(self._bytes(start, min(start + thickness, depth)) for start in range(0, depth, thickness))

    def thickest(self, room: float) -> int:
        """The most slices that a slab can have within `room` bytes, which may be none."""
        depth = self.reader.geometry.grid.shape[0]
        thicknesses = sorted({math.ceil(depth / count) for count in range(1, depth + 1)}, reverse=True)
        return next((thickness for thickness in thicknesses if self.bytes_needed(thickness) <= room), 0)

    def slab(self, start: int, end: int) -> Tensor:
        """The slices `start:end` of the result's grid."""
        shape = self.reader.geometry.grid.shape
        rows, slices = self._reach(start, end)
        if start == end or not rows:
            return self.like.new_zeros(end - start, *shape[1:])
        grid = Grid((len(slices), *self.working.shape[1:]), self.working.voxel_size)
        height = (slices.start + slices.stop - self.working.shape[0]) / 2 * grid.voxel_size[0]
        scan = self._scan(slice(rows.start, rows.stop), grid)
        motion = None if self.found.motion is None else _Lowered(self.found.motion, height)
        if motion is None:
            scan = scan.replace(geometry=scan.geometry.raised(-height))

        with checkpoints.paused():
            if self.method == "tv":
                image = self._sharpened(scan, motion, slices)
            else:
                image = getattr(methods, self.method)(scan, motion, **self.options).image
        first = start + self._spare_slices - slices.start
        return cropped(image[first:][: end - start], shape[1:]).clone()

    def _sharpened(self, scan: Scan, motion: Motion | None, slices: range) -> Tensor:
        """`tv`, from the binned image."""
        coarse = self._coarse_image.to(self.like)
        grid = Grid(coarse.shape, self.found.grid.voxel_size)
        start = resampled(coarse, grid, Slab(self.working, slices.start, slices.stop))
        options: dict[str, Any] = {"iterations": TV_ITERATIONS, "strength": 1.0} | self.options
        options["strength"] *= self._evening_factor(scan)
        return sharpened(scan, motion, start, **options).image

    @property
    def _coarse_image(self) -> Tensor:
        return self.found.image if self.found.extended is None else self.found.extended

    def _scan(self, rows: slice, grid: Grid) -> Scan:
        geometry = replace(self.reader.geometry.cropped(rows, slice(None)), grid=grid)
        projections = self.like.new_empty(geometry.projection_shape)
        mask = torch.empty_like(projections, dtype=torch.bool)
        for run in runs(self.reader.recording, geometry.views):
            part = self.reader.part(run, rows).to(self.like.device)
            projections[run] = part.projections
            mask[run] = part.masked(torch.ones_like(part.projections)) > 0
        return Scan(projections, geometry, self.reader.recording.times, mask=mask)

    def _evening_factor(self, scan: Scan) -> float:
        """Makes the weight of `tv` alike in all slabs. It follows the noise, and the rays for each voxel."""
        rows_per_slice = scan.geometry.detector[0] / scan.grid.shape[0]
        usual_rows_per_slice = self.reader.geometry.detector[0] / self.working.shape[0]
        noise = misfit_scale(scan.projections)
        return self._noise / noise * math.sqrt(usual_rows_per_slice / rows_per_slice) if noise else 1.0

    @cached_property
    def _noise(self) -> float:
        return misfit_scale(self.reader.recording.sample().projections)

    @property
    def _spare_slices(self) -> int:
        """Of the working grid, below the result's."""
        return (self.working.shape[0] - self.reader.geometry.grid.shape[0]) // 2

    def _bytes(self, start: int, end: int) -> float:
        rows, slices = self._reach(start, end)
        views, _, columns = self.reader.geometry.projection_shape
        voxels = len(slices) * math.prod(self.working.shape[1:])
        return budget.FLOAT_BYTES * (SLICE_COPIES * voxels + ROW_COPIES * views * len(rows) * columns)

    def _reach(self, start: int, end: int) -> tuple[range, range]:
        """The rows that see a slab, and the slices of the working grid that they see."""
        own = range(start + self._spare_slices, end + self._spare_slices)
        lowest, highest = self._slices_of_rows
        rows = np.flatnonzero((highest >= own.start - OVERLAP) & (lowest < own.stop + OVERLAP))
        if not len(rows):
            return range(0), own
        slices = range(min(lowest[rows].min(), own.start), max(highest[rows].max() + 1, own.stop))
        return range(rows[0], rows[-1] + 1), slices

    @cached_property
    def _slices_of_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """(row,) each: the lowest and the highest slice that a row's rays meet. With none, they cross."""
        geometry = self.reader.geometry
        depth = self.working.shape[0]
        views = torch.linspace(0, geometry.views - 1, PROBED_VIEWS).long().unique()
        probe = _with_few_columns(replace(geometry[views], grid=self.working))
        projector = Projector(probe, self.found.motion, times=self.reader.recording.times[views])
        lowest = np.full(geometry.detector[0], depth)
        highest = np.full(geometry.detector[0], -1)
        for run in np.array_split(np.arange(depth), min(depth, MOST_RUNS)):
            image = torch.zeros(probe.grid.shape)
            image[run] = 1
            is_met = (projector(image).amax((0, 2)) > 0).numpy()
            lowest[is_met] = np.minimum(lowest[is_met], max(run[0] - 1, 0))
            highest[is_met] = min(run[-1] + 1, depth - 1)
        return lowest, highest


def _with_few_columns(geometry: Geometry) -> Geometry:
    """With all its rows and slices, but few columns of pixels and of voxels."""
    rows, columns = geometry.detector
    widening = torch.tensor([[1], [columns / PROBED_COLUMNS]], dtype=torch.float64)
    grid = geometry.grid.divided((geometry.grid.shape[0], PROBED_COLUMNS, PROBED_COLUMNS))
    return replace(geometry, grid=grid, detector=(rows, PROBED_COLUMNS), steps=geometry.steps * widening)


class _Lowered(Motion):
    """A motion, as the projector must see it on a grid whose centre is at a `height`."""

    def __init__(self, motion: Motion, height: float) -> None:
        super().__init__(
            motion.grid, motion.basis, motion.law, motion.coefficients, conserve_mass=motion.conserve_mass
        )
        self.height = height

    def deformation(self, weights: Tensor, coefficients: Tensor) -> Deformation:
        whole = super().deformation(weights, coefficients)
        if isinstance(whole, Matrices):
            matrices = whole.matrices.clone()
            matrices[:, 0, -1] -= self.height
            return whole._replace(matrices=matrices)
        assert isinstance(whole, Lattice)
        lowering = torch.zeros_like(whole.fields[:1])
        lowering[:, 0] = -self.height
        in_all_views = torch.ones_like(whole.weights[:, :1])
        return whole._replace(
            fields=torch.cat([whole.fields, lowering]), weights=torch.cat([whole.weights, in_all_views], 1)
        )
