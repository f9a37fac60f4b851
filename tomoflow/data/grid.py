"""The voxels of an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.runtime import checks


def centred(size: int, spacing: float = 1.0) -> Tensor:
    """The coordinates of `size` samples about zero, in float64."""
    return (torch.arange(size, dtype=torch.float64) - (size - 1) / 2) * spacing


def sent(values: Tensor, like: Tensor) -> Tensor:
    """In the dtype and on the device of `like`. From the CPU, it does not wait for the device's queue."""
    return values.to(like, non_blocking=values.is_cpu)


def precise(values: Tensor) -> Tensor:
    """In float64: on their own device, unless that has none."""
    return values.cpu().double() if values.is_mps else values.double()


def is_transient() -> bool:
    """Whether a tensor that is made now may be of no use later."""
    return (
        torch.compiler.is_compiling()
        or torch.is_inference_mode_enabled()
        or torch._C._are_functorch_transforms_active()
    )


def along(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Applies one matrix (new, old) along each of the last axes."""
    if not matrices:
        return values
    shape = list(values.shape)
    # Each product sees the array as (before, axis, after), so nothing is transposed.
    for axis, matrix in enumerate(matrices, start=len(shape) - len(matrices)):
        before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        if after == 1:
            values = values.reshape(before, shape[axis]) @ sent(matrix, values).T
        else:
            values = torch.bmm(
                sent(matrix, values).expand(before, -1, -1), values.reshape(before, shape[axis], after)
            )
        shape[axis] = len(matrix)
    return values.view(shape)


def cropped(values: Tensor, shape: Sequence[int]) -> Tensor:
    """The centred part of the last axes that has `shape`."""
    for axis, size in enumerate(shape, start=-len(shape)):
        values = values.narrow(axis, (values.shape[axis] - size) // 2, size)
    return values


def pooled(values: Tensor, shape: Sequence[int]) -> Tensor:
    """The means of equal blocks along the last axes, which leave `shape`."""
    for axis, size in enumerate(shape, start=-len(shape)):
        if values.shape[axis] != size:
            values = values.unflatten(axis, (size, -1)).mean(axis)
    return values


@dataclass(frozen=True, init=False)
class Grid:
    """An image of shape (y, x) or (z, y, x), centred on the origin, with a voxel size per axis."""

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]

    def __init__(self, shape: Sequence[int], voxel_size: float | Sequence[float] = 1.0) -> None:
        if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (y, x) or (z, y, x), but is {shape!r}")
        sizes = checks.per_axis(voxel_size, len(shape), "voxel_size")
        object.__setattr__(self, "shape", tuple(checks.count(n, "each entry of shape") for n in shape))
        object.__setattr__(self, "voxel_size", tuple(checks.positive(size, "voxel_size") for size in sizes))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis, from edge to edge."""
        return tuple(n * size for n, size in zip(self.shape, self.voxel_size, strict=True))

    def axes(self) -> list[Tensor]:
        """The coordinates of the voxel centres along each axis."""
        return [centred(n, size) for n, size in zip(self.shape, self.voxel_size, strict=True)]

    def points(self) -> Tensor:
        """The coordinates of every voxel centre, (component, *shape)."""
        return torch.stack(torch.meshgrid(*self.axes(), indexing="ij"))

    def to_index(self) -> tuple[Tensor, Tensor]:
        """The scale and shift per axis that take a coordinate to a voxel index."""
        shape, size = torch.tensor([self.shape, self.voxel_size], dtype=torch.float64)
        return 1 / size, (shape - 1) / 2

    def binned(self, factor: float) -> "Grid":
        """The same extent in voxels about `factor` times as large."""
        return self.divided([max(round(n / factor), 1) for n in self.shape])

    def divided(self, shape: Sequence[int]) -> "Grid":
        """The same extent in so many voxels."""
        return Grid(shape, [length / n for length, n in zip(self.extent, shape, strict=True)])
