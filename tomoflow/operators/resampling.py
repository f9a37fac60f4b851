"""Smoothing and resampling, one axis at a time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tomoflow.grid import Grid, centred
from tomoflow.scan import Scan


def along(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Applies one matrix (new, old) along each of the last axes."""
    for axis, matrix in enumerate(matrices, start=-len(matrices)):
        values = (values.movedim(axis, -1) @ matrix.to(values).T).movedim(-1, axis)
    return values.contiguous()


def gaussian(size: int, width: float) -> Tensor:
    """The matrix that smooths `size` samples by a Gaussian whose standard deviation is `width` samples."""
    distance = (centred(size)[:, None] - centred(size)) / width
    # Cut short, since the subnormal numbers of its tail would make every product with it slow.
    weights = (-distance.square() / 2).exp() * (distance.abs() < 5)
    return weights / weights.sum(1, keepdim=True)


def smoothed(scan: Scan, width: float) -> Scan:
    """The scan with each projection smoothed by a Gaussian of `width` pixels."""
    projections = along(scan.projections, [gaussian(n, width) for n in scan.geometry.detector])
    return Scan(projections, scan.geometry, scan.times, notes=scan.notes)


def binned(scan: Scan, factor: float) -> Scan:
    """The scan on pixels and voxels about `factor` times as large.

    The filter is Lanczos's: a plain average would fold sharp edges into patterns that look like motion.
    """
    if factor == 1:
        return scan
    geometry = scan.geometry.binned(factor)
    matrices = []
    for old, new in zip(scan.geometry.detector, geometry.detector, strict=True):
        distance = (centred(new, old / new)[:, None] - centred(old)) * new / old
        weights = distance.sinc() * (distance / 3).sinc() * (distance.abs() < 3)
        matrices.append(weights / weights.sum(1, keepdim=True))
    return Scan(along(scan.projections, matrices), geometry, scan.times, notes=scan.notes)


def regridded(image: Tensor, grid: Grid, target: Grid) -> Tensor:
    """An image interpolated linearly onto another grid, and held constant beyond its own."""
    if grid == target:
        return image
    matrices = []
    for old, new, size in zip(grid.axes(), target.axes(), grid.voxel_size, strict=True):
        distance = (torch.clamp(new, old[0], old[-1])[:, None] - old).abs() / size
        matrices.append((1 - distance).clamp(min=0))
    return along(image, matrices)
