"""The voxels of an image, and small operations on arrays that lie on them."""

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
    """Converts to the dtype and device of `like`. A copy from the CPU does not wait for the device."""
    return values.to(like, non_blocking=values.is_cpu)


def precise(values: Tensor) -> Tensor:
    """Converts to float64. Values on an MPS device, which has no float64, move to the CPU."""
    return values.cpu().double() if values.is_mps else values.double()


def is_transient() -> bool:
    """Whether torch is in a mode whose tensors may be unusable afterwards, and so must not be cached."""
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
        before = math.prod(shape[:axis])
        after = math.prod(shape[axis + 1 :])
        matrix = sent(matrix, values)
        if after == 1:
            values = values.reshape(before, shape[axis]) @ matrix.T
        else:
            values = torch.bmm(matrix.expand(before, -1, -1), values.reshape(before, shape[axis], after))
        shape[axis] = len(matrix)
    return values.view(shape)


def cropped(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Crops the last axes to `shape`, about their centre."""
    for axis, size in enumerate(shape, start=-len(shape)):
        values = values.narrow(axis, (values.shape[axis] - size) // 2, size)
    return values


def pooled(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Shrinks the last axes to `shape`, by taking the means of equal blocks."""
    for axis, size in enumerate(shape, start=-len(shape)):
        if values.shape[axis] != size:
            values = values.unflatten(axis, (size, -1)).mean(axis)
    return values


@dataclass(frozen=True, init=False)
class Grid:
    """The voxels of an image, centred on the origin.

    Along an axis of n voxels, a voxel's coordinate is `(index − (n − 1)/2) · voxel_size`.

    Args:
        shape: The number of voxels, (y, x) or (z, y, x).
        voxel_size: The length of a voxel, for all axes or for each. All other lengths share its unit.

    Raises:
        ValueError: If there are not two or three axes, or a count or a size is not positive.
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]

    def __init__(self, shape: Sequence[int], voxel_size: float | Sequence[float] = 1.0) -> None:
        if not hasattr(shape, "__len__") or len(shape) not in (2, 3):
            raise ValueError(f"shape must be (y, x) or (z, y, x), but is {shape!r}")
        sizes = checks.per_axis(voxel_size, len(shape), "voxel_size")
        counts = tuple(checks.count(count, "each entry of shape") for count in shape)
        object.__setattr__(self, "shape", counts)
        object.__setattr__(self, "voxel_size", tuple(checks.positive(size, "voxel_size") for size in sizes))

    @property
    def ndim(self) -> int:
        """The number of axes: 2 or 3."""
        return len(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis, from edge to edge."""
        return tuple(count * size for count, size in zip(self.shape, self.voxel_size, strict=True))

    def axes(self) -> list[Tensor]:
        """The coordinates of the voxel centres: one float64 vector for each axis."""
        return [centred(count, size) for count, size in zip(self.shape, self.voxel_size, strict=True)]

    def points(self) -> Tensor:
        """The coordinates of every voxel centre, (component, *shape), in float64."""
        return torch.stack(torch.meshgrid(*self.axes(), indexing="ij"))

    def to_index(self) -> tuple[Tensor, Tensor]:
        """The scale and the shift, each (axis,), such that `index = scale · coordinate + shift`."""
        shape = torch.tensor(self.shape, dtype=torch.float64)
        voxel_size = torch.tensor(self.voxel_size, dtype=torch.float64)
        return 1 / voxel_size, (shape - 1) / 2

    def binned(self, factor: float) -> "Grid":
        """Makes a grid of the same extent with larger voxels.

        Args:
            factor: About how many times as long a voxel becomes. Each axis keeps a whole number of voxels,
                and at least one.
        """
        return self.divided([max(round(count / factor), 1) for count in self.shape])

    def divided(self, shape: Sequence[int]) -> "Grid":
        """Makes a grid of the same extent with another number of voxels.

        Args:
            shape: The new number of voxels along each axis.
        """
        return Grid(shape, [length / count for length, count in zip(self.extent, shape, strict=True)])
