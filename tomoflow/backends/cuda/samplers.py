"""The warp and the backprojection on CUDA tensors: both interpolate at one point per thread."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from tomoflow.backends.cuda.launching import (
    Fields,
    Module,
    Padding,
    compact,
    poison,
    slab,
    view_groups,
    warps_for,
)
from tomoflow.backends.kernels import Backproject, Sample
from tomoflow.backends.reference import Runner, SampleRunner


class Sampler(SampleRunner):
    kernel: Sample

    def __init__(self, kernel: Sample, module: Module, _device: torch.device) -> None:
        super().__init__(kernel)
        self.module = module

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._read("apply", x, parameters[0], 1)[:, 0]

    def gradient(self, x: Tensor, points: Tensor) -> Tensor:
        return self._read("gradient", x, points, points.shape[1])

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        padding, points, values = self._padding(len(y)), compact(parameters[0]), compact(y)[:, None]
        sums, count = padding.zeros(y), y.shape[1]

        def fields(vector: Tensor) -> Fields:
            return self._fields(len(y), padding.inside(vector), points, values)

        self.module.tally("transpose", self.kernel.cubic, len(y) * warps_for(count), sums, count, fields)
        return padding.inside(sums) + poison(points)

    def _read(self, operation: str, x: Tensor, points: Tensor, channels: int) -> Tensor:
        out, images = x.new_empty(len(x), channels, points.shape[2]), compact(x)
        fields = self._fields(len(x), self._padding(len(images)).around(images), compact(points), out)
        self.module.launch(operation, self.kernel.cubic, len(x) * warps_for(points.shape[2]), fields)
        return out.add_(poison(points))

    def _padding(self, items: int) -> Padding:
        return Padding((items, *self.kernel.domain), len(self.kernel.domain), 4 if self.kernel.cubic else 2)

    def _fields(self, items: int, images: Tensor, points: Tensor, values: Tensor) -> Fields:
        arrays = {"images": images, "points": points, "values": values}
        return {
            "slab": slab(images, range(1, images.ndim)),
            **arrays,
            "count": points.shape[2],
            "items": items,
        }


class Backprojector(Runner):
    kernel: Backproject

    def __init__(self, kernel: Backproject, module: Module, _device: torch.device) -> None:
        super().__init__(kernel)
        self.module, self.voxels = module, math.prod(kernel.codomain)

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        out, given = poison(*parameters).expand(len(x), *self.kernel.codomain).clone(), compact(x)
        padded = Padding(given.shape, x.ndim - 2).around(given)
        for views, fields in self._groups(len(x), out, parameters):
            launch = fields | _stack(padded[:, views])
            self.module.launch("apply", len(parameters) > 1, len(x) * warps_for(self.voxels), launch)
        return out

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        padding, warps = Padding((len(y), *self.kernel.domain), y.ndim - 2), len(y) * warps_for(self.voxels)
        sums = padding.zeros(y)

        def into(views: slice, fields: Fields, vector: Tensor) -> Fields:
            return fields | _stack(padding.inside(vector)[:, views])

        for group in self._groups(len(y), compact(y), parameters):
            self.module.tally(
                "transpose", len(parameters) > 1, warps, sums, self.voxels, partial(into, *group)
            )
        return padding.inside(sums) + poison(*parameters)

    def _groups(
        self, items: int, images: Tensor, parameters: Sequence[Tensor]
    ) -> Iterator[tuple[slice, Fields]]:
        matrices, *movement = map(compact, parameters)
        for views in view_groups(matrices.shape[1], items * movement[0][0, 0].numel() if movement else 0):
            launch = {"matrices": matrices[:, views], "images": images, "voxels": self.voxels, "items": items}
            if movement:
                fields, weights = movement
                launch["lattices"] = weights[:, views] @ fields.flatten(2)
                launch["nodes"] = slab(fields, range(3, fields.ndim))
            yield views, launch | {"spacing": self.kernel.spacing, "shape": self.kernel.codomain}


def _stack(projections: Tensor) -> Fields:
    return {"slab": slab(projections, range(1, projections.ndim)), "projections": projections}
