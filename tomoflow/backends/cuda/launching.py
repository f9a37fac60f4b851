"""A loaded program, and what its launches share: padded arrays, mixed lattices, and sums.

All of it is torch's work on the current stream, so its allocator keeps each array until the launch is over.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from tomoflow.backends.cuda.arguments import packed
from tomoflow.backends.cuda.driver import LANES, Driver
from tomoflow.backends.cuda.programs import Compiler, Program
from tomoflow.data.grid import cropped

Fields: TypeAlias = dict[str, Any]
"""The values of a struct's fields, by name. See `arguments.packed`."""

MIXED_AT_ONCE = 2**24  # The most values that the lattices of one group of views should hold.
# The stages of `Tally` in ops/cuda/tally.hpp.
PEAKS = 1
INTEGERS = 2
SUM_BITS = 62  # The bits of an int64 that a sum of integer terms may fill.
# The zeros around an array, on each side, for linear and for cubic interpolation.
LINEAR_RIM = 2
CUBIC_RIM = 4


class Module:
    """A program that is loaded on one GPU."""

    def __init__(self, program: Program, driver: Driver, compiler: Compiler) -> None:
        self.program = program
        self.driver = driver
        self.functions = driver.load(program.image(compiler, driver.architecture), program.entries)

    def launch(self, operation: str, variant: bool, warps: int, fields: Fields) -> None:
        """Queues an operation. `variant` picks the second of the launcher's two, such as bent or cubic."""
        function = self.functions[self.program.entry(operation, variant)]
        self.driver.launch(function, warps, packed(self.program.struct, fields))

    def tally(
        self,
        operation: str,
        variant: bool,
        warps: int,
        sums: Tensor,
        terms: int,
        fields: Callable[[Tensor], Fields],
    ) -> None:
        """Launches a kernel whose threads add up to `terms` terms to each of the `sums`, a vector.

        `fields` describes the launch for that vector, or for another like it. If torch is asked to be
        deterministic, the kernel runs twice: first each sum keeps the size of its largest term, and then the
        terms are added as integers in that unit. Neither depends on the order of the threads.
        """
        if not torch.are_deterministic_algorithms_enabled():
            self.launch(operation, variant, warps, fields(sums))
            return
        peaks = torch.zeros_like(sums)
        integers = torch.zeros_like(sums, dtype=torch.int64)
        scale = 2.0 ** (SUM_BITS - terms.bit_length())
        for stage in (PEAKS, INTEGERS):
            tally = {"sums": peaks, "integers": integers, "scale": scale, "stage": stage}
            self.launch(operation, variant, warps, fields(peaks) | {"tally": tally})
        sums.addcmul_(integers.to(sums.dtype).div_(scale), peaks)


@dataclass(frozen=True)
class Padding:
    """An array of `shape` within a vector, with `rim` zeros around its last `ndim` axes."""

    shape: tuple[int, ...]
    ndim: int
    rim: int = LINEAR_RIM
    flipped: bool = False
    """Whether the last axis but one is the contiguous one."""

    def zeros(self, like: Tensor) -> Tensor:
        """A vector of zeros, with room for the array and its rim."""
        return like.new_zeros(math.prod(self._padded))

    def inside(self, vector: Tensor) -> Tensor:
        """The array within such a vector, as a view without the rim."""
        *outer, height, width = self._padded
        whole = vector.view(*outer, width, height).mT if self.flipped else vector.view(self._padded)
        return cropped(whole, self.shape[-self.ndim :])

    def around(self, values: Tensor) -> Tensor:
        """A copy of the values that has the rim of zeros around it in memory."""
        return self.inside(self.zeros(values)).copy_(values)

    @property
    def _padded(self) -> tuple[int, ...]:
        return (*self.shape[: -self.ndim], *(n + 2 * self.rim for n in self.shape[-self.ndim :]))


def slab(values: Tensor, axes: Sequence[int]) -> Fields:
    """The sizes and strides of some axes, by which a kernel finds its way in an array."""
    return {"size": [values.shape[axis] for axis in axes], "stride": [values.stride(axis) for axis in axes]}


def compact(values: Tensor) -> Tensor:
    """Contiguous, with a single item where the batch shares it."""
    return (values[:1] if values.stride(0) == 0 else values).contiguous()


def warps_for(threads: int) -> int:
    """The number of warps that hold so many threads."""
    return (threads + LANES - 1) // LANES


def view_groups(views: int, lattice_values: int) -> Iterator[slice]:
    """Splits the views into groups whose lattices, of `lattice_values` for each view, stay small."""
    step = max(MIXED_AT_ONCE // max(lattice_values, 1), 1)
    return (slice(first, min(first + step, views)) for first in range(0, views, step))


def nan_unless_finite(*parameters: Tensor) -> Tensor:
    """Zero, or NaN if a parameter is not finite, to be added to a result.

    The kernels would hide such a parameter, and to raise an error the host would have to wait for the GPU.
    """
    return torch.stack([compact(parameter).sum() for parameter in parameters]).sum() * 0


def new_output(items: int, shape: tuple[int, ...], parameters: Sequence[Tensor]) -> Tensor:
    """An array (item, *shape) for a kernel to add to: zeros, or NaN if a parameter is not finite."""
    return nan_unless_finite(*parameters).expand(items, *shape).clone()
