"""Smoothing and resampling, one axis at a time."""

import math

import torch
from torch import Tensor

from tomoflow.data.grid import Grid, along, centred
from tomoflow.data.scan import Scan

MOSTLY_VALID = 0.7  # The share of a binned pixel that must have measured something.


def gaussian(size: int, width: float) -> Tensor:
    """The matrix that smooths `size` samples by a Gaussian whose standard deviation is `width` samples."""
    distance = (centred(size)[:, None] - centred(size)) / width
    # Cut short, since the subnormal numbers of its tail would make every product with it slow.
    weights = (-distance.square() / 2).exp() * (distance.abs() < 5)
    return weights / weights.sum(1, keepdim=True)


def smoothed(scan: Scan, width: float) -> Scan:
    """The scan with each projection smoothed by a Gaussian of `width` pixels."""
    projections = blurred(scan.projections, len(scan.geometry.detector), width)
    return scan.but(projections)


def halvings(size: int, coarsest: int) -> list[float]:
    """Factors of binning that halve down to 1, from the largest that leaves `coarsest` of `size` voxels."""
    return [2.0**level for level in range(max(int(math.log2(size / coarsest)), 0), -1, -1)]


def binned(scan: Scan, factor: float) -> Scan:
    """The scan on pixels and voxels about `factor` times as large."""
    if factor == 1:
        return scan
    geometry = scan.geometry.binned(factor)
    sizes = zip(scan.geometry.detector, geometry.detector, strict=True)
    matrices = [_lanczos(centred(new, old / new), old, old / new) for old, new in sizes]
    mask = None if scan.mask is None else along(scan.mask.to(scan.projections), matrices) > MOSTLY_VALID
    return Scan(
        along(scan.projections, matrices), geometry, scan.times, mask=mask, notes=scan.notes, share=scan.share
    )


def resampled(image: Tensor, grid: Grid, target: Grid) -> Tensor:
    """An image on another grid, without aliasing, and zero beyond its own."""
    if grid == target:
        return image
    axes = zip(target.axes(), target.voxel_size, grid.shape, grid.voxel_size, strict=True)
    return along(image, [_lanczos(points / old, size, max(new / old, 1)) for points, new, size, old in axes])


def blurred(values: Tensor, axes: int, width: float) -> Tensor:
    """Smoothed along the last `axes` by a Gaussian of `width` samples, which may be zero."""
    return along(values, [gaussian(n, width) for n in values.shape[-axes:]]) if width else values


def _lanczos(points: Tensor, size: int, width: float) -> Tensor:
    """(point, sample). A plain average would fold sharp edges into patterns that look like motion."""
    distance = (points[:, None] - centred(size)) / width
    weights = distance.sinc() * (distance / 3).sinc() * (distance.abs() < 3)
    return (weights / weights.sum(1, keepdim=True)).where(points.abs()[:, None] <= size / 2, 0)


def regridded(image: Tensor, grid: Grid, target: Grid) -> Tensor:
    """An image interpolated linearly onto another grid, and held constant beyond its own."""
    return image if grid == target else along(image, interpolation(grid, target))


def interpolation(grid: Grid, target: Grid, continued: bool = False) -> list[Tensor]:
    """The matrices (new, old) of `regridded`. If `continued`, the outer cells run on in a line."""
    matrices = []
    for old, new, size in zip(grid.axes(), target.axes(), grid.voxel_size, strict=True):
        distance = (torch.clamp(new, old[0], old[-1])[:, None] - old).abs() / size
        matrices.append((1 - distance).clamp(min=0))
        if continued and len(old) > 1:
            for end, inner, beyond in ((0, 1, old[0] - new), (-1, -2, new - old[-1])):
                matrices[-1][:, end] += beyond.clamp(min=0) / size
                matrices[-1][:, inner] -= beyond.clamp(min=0) / size
    return matrices
