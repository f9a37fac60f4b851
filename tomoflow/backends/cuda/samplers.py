"""The warp and the backprojection on CUDA tensors: both interpolate at one point per thread."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from tomoflow.backends.cuda.launching import (
    CUBIC_RIM,
    LINEAR_RIM,
    Fields,
    Module,
    Padding,
    compact,
    nan_unless_finite,
    new_output,
    slab,
    view_groups,
    warps_for,
)
from tomoflow.backends.kernels import Backproject, Sample
from tomoflow.backends.reference import Runner, SampleRunner


class Sampler(SampleRunner):
    """Runs `Sample` on a GPU."""

    kernel: Sample

    def __init__(self, kernel: Sample, module: Module, _device: torch.device) -> None:
        super().__init__(kernel)
        self.module = module

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._read("apply", x, parameters[0], channels=1)[:, 0]

    def gradient(self, x: Tensor, points: Tensor) -> Tensor:
        return self._read("gradient", x, points, channels=points.shape[1])

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        items, count = y.shape
        points = compact(parameters[0])
        values = compact(y)[:, None]
        padding = self._padding(items)
        sums = padding.zeros(y)

        def describe(vector: Tensor) -> Fields:
            return self._describe(items, padding.inside(vector), points, values)

        self.module.tally("transpose", self.kernel.cubic, items * warps_for(count), sums, count, describe)
        return padding.inside(sums) + nan_unless_finite(points)

    def _read(self, operation: str, x: Tensor, points: Tensor, channels: int) -> Tensor:
        """The images' values or gradients at the points, (item, channel, point)."""
        items = len(x)
        count = points.shape[2]
        out = x.new_empty(items, channels, count)
        images = compact(x)
        padded = self._padding(len(images)).around(images)
        launch = self._describe(items, padded, compact(points), out)
        self.module.launch(operation, self.kernel.cubic, items * warps_for(count), launch)
        return out.add_(nan_unless_finite(points))

    def _padding(self, items: int) -> Padding:
        rim = CUBIC_RIM if self.kernel.cubic else LINEAR_RIM
        return Padding((items, *self.kernel.domain), len(self.kernel.domain), rim)

    def _describe(self, items: int, images: Tensor, points: Tensor, values: Tensor) -> Fields:
        """The launch's argument."""
        return {
            "slab": slab(images, range(1, images.ndim)),
            "images": images,
            "points": points,
            "values": values,
            "count": points.shape[2],
            "items": items,
        }


class Backprojector(Runner):
    """Runs `Backproject` on a GPU."""

    kernel: Backproject

    def __init__(self, kernel: Backproject, module: Module, _device: torch.device) -> None:
        super().__init__(kernel)
        self.module = module
        self.voxels = math.prod(kernel.codomain)

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        moved = len(parameters) > 1
        warps = len(x) * warps_for(self.voxels)
        out = new_output(len(x), self.kernel.codomain, parameters)
        projections = compact(x)
        padded = Padding(projections.shape, x.ndim - 2).around(projections)
        for views, launch in self._groups(len(x), out, parameters):
            self.module.launch("apply", moved, warps, _with_projections(launch, padded[:, views]))
        return out

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        moved = len(parameters) > 1
        warps = len(y) * warps_for(self.voxels)
        padding = Padding((len(y), *self.kernel.domain), y.ndim - 2)
        sums = padding.zeros(y)

        def describe(views: slice, launch: Fields, vector: Tensor) -> Fields:
            return _with_projections(launch, padding.inside(vector)[:, views])

        for views, launch in self._groups(len(y), compact(y), parameters):
            self.module.tally("transpose", moved, warps, sums, self.voxels, partial(describe, views, launch))
        return padding.inside(sums) + nan_unless_finite(*parameters)

    def _groups(
        self, items: int, images: Tensor, parameters: Sequence[Tensor]
    ) -> Iterator[tuple[slice, Fields]]:
        """Each group of views, with all of its launch's argument but the projections."""
        matrices, *movement = map(compact, parameters)
        lattice_values = 0
        if movement:
            fields, weights = movement
            lattice_values = items * fields[0, 0].numel()
        for views in view_groups(matrices.shape[1], lattice_values):
            launch: Fields = {
                "matrices": matrices[:, views],
                "images": images,
                "voxels": self.voxels,
                "items": items,
                "spacing": self.kernel.spacing,
                "shape": self.kernel.codomain,
            }
            if movement:
                launch["lattices"] = weights[:, views] @ fields.flatten(2)
                launch["nodes"] = slab(fields, range(3, fields.ndim))
            yield views, launch


def _with_projections(launch: Fields, projections: Tensor) -> Fields:
    return launch | {"slab": slab(projections, range(1, projections.ndim)), "projections": projections}
