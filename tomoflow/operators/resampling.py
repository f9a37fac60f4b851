"""Smoothing and resampling, one axis at a time."""

import math

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, along, centred
from tomoflow.data.scan import Scan

MOSTLY_VALID = 0.7  # The share of a binned pixel that must have measured something.
# In standard deviations. The subnormal numbers of a longer tail would make every product with it slow.
GAUSSIAN_CUTOFF = 5
LANCZOS_LOBES = 3


def gaussian(size: int, width: float) -> Tensor:
    """The matrix that smooths `size` samples by a Gaussian whose standard deviation is `width` samples."""
    distance = (centred(size)[:, None] - centred(size)) / width
    weights = (-distance.square() / 2).exp() * (distance.abs() < GAUSSIAN_CUTOFF)
    return weights / weights.sum(1, keepdim=True)


def smoothed(scan: Scan, width: float) -> Scan:
    """The scan with each projection smoothed by a Gaussian of `width` pixels."""
    projections = blurred(scan.projections, len(scan.geometry.detector), width)
    return scan.replace(projections)


def halvings(size: int, coarsest: int) -> list[float]:
    """Factors of binning that halve down to 1, from the largest that leaves `coarsest` of `size` voxels."""
    top_level = max(int(math.log2(size / coarsest)), 0)
    return [2.0**level for level in range(top_level, -1, -1)]


def binned(scan: Scan, factor: float) -> Scan:
    """The scan on pixels and voxels about `factor` times as large."""
    if factor == 1:
        return scan
    return rebinned(scan, scan.geometry.binned(factor))


def rebinned(scan: Scan, geometry: Geometry) -> Scan:
    """The scan with another `geometry`, whose detector divides the same area into other pixels."""
    matrices = between_detectors(scan.geometry.detector, geometry.detector)
    mask = None
    if scan.mask is not None:
        mask = along(scan.mask.to(scan.projections), matrices) > MOSTLY_VALID
    projections = along(scan.projections, matrices)
    return Scan(projections, geometry, scan.times, mask=mask, notes=scan.notes, share=scan.share)


def between_detectors(old: tuple[int, ...], new: tuple[int, ...]) -> list[Tensor]:
    """For each axis, the matrix (new, old) that takes a view from one division into pixels to another."""
    return [
        _lanczos(centred(after, before / after), before, max(before / after, 1))
        for before, after in zip(old, new, strict=True)
    ]


def resampled(image: Tensor, grid: Grid, target: Grid) -> Tensor:
    """An image on another grid, without aliasing, and zero beyond its own."""
    if grid == target:
        return image
    axes = zip(target.axes(), target.voxel_size, grid.shape, grid.voxel_size, strict=True)
    matrices = []
    for points, new_voxel, size, old_voxel in axes:
        width = max(new_voxel / old_voxel, 1)
        matrices.append(_lanczos(points / old_voxel, size, width))
    return along(image, matrices)


def blurred(values: Tensor, axes: int, width: float) -> Tensor:
    """The values smoothed along their last `axes` axes by a Gaussian of `width` samples, which may be 0."""
    if not width:
        return values
    return along(values, [gaussian(size, width) for size in values.shape[-axes:]])


def _lanczos(points: Tensor, size: int, width: float) -> Tensor:
    """The matrix (point, sample) that reads `size` samples at `points`, through a Lanczos filter.

    The points are counted in samples from the centre, and each lobe is `width` samples wide. A plain
    average would fold sharp edges into patterns that look like motion.
    """
    distance = (points[:, None] - centred(size)) / width
    weights = distance.sinc() * (distance / LANCZOS_LOBES).sinc() * (distance.abs() < LANCZOS_LOBES)
    inside = points.abs()[:, None] <= size / 2
    return (weights / weights.sum(1, keepdim=True)).where(inside, 0)


def regridded(image: Tensor, grid: Grid, target: Grid) -> Tensor:
    """An image interpolated linearly onto another grid, and held constant beyond its own."""
    return image if grid == target else along(image, interpolation(grid, target))


def interpolation(grid: Grid, target: Grid, continued: bool = False) -> list[Tensor]:
    """The matrices (new, old) of linear interpolation from `grid` to `target`, one for each axis.

    Beyond the grid the values are held constant or, if `continued`, extrapolated from the outer cells.
    """
    matrices = []
    for old, new, size in zip(grid.axes(), target.axes(), grid.voxel_size, strict=True):
        distance = (torch.clamp(new, old[0], old[-1])[:, None] - old).abs() / size
        matrix = (1 - distance).clamp(min=0)
        if continued and len(old) > 1:
            for end, inner, beyond in ((0, 1, old[0] - new), (-1, -2, new - old[-1])):
                cells_beyond = beyond.clamp(min=0) / size
                matrix[:, end] += cells_beyond
                matrix[:, inner] -= cells_beyond
        matrices.append(matrix)
    return matrices
