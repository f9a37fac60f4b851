"""Results whose image is too large to warp whole: a smaller likeness, and frames slab by slab."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomoflow.backends.kernels import Sample
from tomoflow.data.grid import Grid
from tomoflow.operators import Warp
from tomoflow.operators.autograd import run
from tomoflow.operators.resampling import binned, resampled
from tomoflow.result.result import Result

VOXELS_AT_ONCE = 2**22


@torch.no_grad()
def reduced(result: Result, most_voxels: float) -> Result:
    """The result, binned if its volume has more voxels. Only those of one image and a motion are."""
    grid, voxels = result.grid, math.prod(result.grid.shape)
    if voxels <= most_voxels or grid.ndim == 2 or type(result) is not Result:
        return result
    coarse = grid.binned((voxels / most_voxels) ** (1 / 3))
    planes = []
    for slab in result.image.split(max(VOXELS_AT_ONCE // math.prod(grid.shape[1:]), 1)):
        own = Grid(slab.shape, grid.voxel_size)
        planes.append(resampled(slab, own, own.divided((len(slab), *coarse.shape[1:]))))
    image = resampled(torch.cat(planes), grid.divided((grid.shape[0], *coarse.shape[1:])), coarse)
    factor = max(result.scan.geometry.detector[-1] / coarse.shape[-1] / 1.5, 1)
    scan = binned(result.scan, factor)
    smaller = replace(
        result,
        scan=scan.but(geometry=replace(scan.geometry, grid=coarse)),
        image=image,
        extended=None,
        fine=None,
        difference=None,
    )
    vars(smaller)["residual"] = binned(result.scan.but(result.residual), factor).projections
    return smaller


@torch.no_grad()
def slabs(result: Result, time: float) -> Iterator[Tensor]:
    """`result.frame(time)`, in parts along its first axis."""
    grid, motion = result.grid, result.motion
    if math.prod(grid.shape) <= VOXELS_AT_ONCE or grid.ndim == 2 or type(result) is not Result:
        yield result.frame(time)
        return
    image, height = (
        result.image if result.extended is None else result.extended,
        max(VOXELS_AT_ONCE // math.prod(grid.shape[1:]), 1),
    )
    whole, margin = Grid(image.shape, grid.voxel_size), (len(image) - grid.shape[0]) // 2
    for start in range(margin, margin + grid.shape[0], height):
        end = min(start + height, margin + grid.shape[0])
        if motion is None:
            yield image[start:end]
            continue
        low, high = max(start - 1, 0), min(end + 1, len(image))  # The Jacobian needs a neighbour each way.
        part = _Slab(whole, low, high)
        u = motion.displacement(time, part).to(image)
        scale, shift = (values.to(u).view(3, 1, 1, 1) for values in whole.to_index())
        points = ((part.points().to(u) + u) * scale + shift)[:, start - low : end - low]
        first = min(max(math.floor(points[0].min()) - 2, 0), len(image) - 1)
        source = image[first : max(math.ceil(points[0].max()) + 3, first + 1)]
        points[0] -= first
        frame = run(
            Sample(source.shape, (points[0].numel(),), cubic=True), source, points.flatten(1)
        ).view_as(points[0])
        yield frame * Warp(part).jacobian(u)[start - low : end - low] if motion.conserve_mass else frame


@dataclass(frozen=True, init=False)
class _Slab(Grid):
    """Some slices of a grid, in their own place."""

    heights: Tensor

    def __init__(self, grid: Grid, start: int, end: int) -> None:
        super().__init__((end - start, *grid.shape[1:]), grid.voxel_size)
        object.__setattr__(self, "heights", grid.axes()[0][start:end])

    def axes(self) -> list[Tensor]:
        return [self.heights, *super().axes()[1:]]
