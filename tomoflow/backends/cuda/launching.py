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

MIXED_AT_ONCE = 2**24  # Values of the views' lattices.
PEAKS, INTEGERS = 1, 2  # The stages of `Tally` in ops/cuda/tally.hpp


class Module:
    def __init__(self, program: Program, driver: Driver, compiler: Compiler) -> None:
        self.program, self.driver = program, driver
        self.functions = driver.load(program.image(compiler, driver.architecture), program.entries)

    def launch(self, operation: str, variant: bool, warps: int, fields: Fields) -> None:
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

        `fields` describes the launch for that vector, or for another like it.
        """
        if not torch.are_deterministic_algorithms_enabled():
            return self.launch(operation, variant, warps, fields(sums))
        peaks, integers = torch.zeros_like(sums), torch.zeros_like(sums, dtype=torch.int64)
        scale = 2.0 ** (62 - terms.bit_length())
        for stage in (PEAKS, INTEGERS):
            tally = {"sums": peaks, "integers": integers, "scale": scale, "stage": stage}
            self.launch(operation, variant, warps, fields(peaks) | {"tally": tally})
        sums.addcmul_(integers.to(sums.dtype).div_(scale), peaks)
        return None


@dataclass(frozen=True)
class Padding:
    """An array of `shape` within a vector, with `rim` zeros around its last `ndim` axes."""

    shape: tuple[int, ...]
    ndim: int
    rim: int = 2
    flipped: bool = False
    """Whether the last axis but one is the contiguous one."""

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(math.prod(self._padded))

    def inside(self, vector: Tensor) -> Tensor:
        *outer, height, width = self._padded
        whole = vector.view(*outer, width, height).mT if self.flipped else vector.view(self._padded)
        return cropped(whole, self.shape[-self.ndim :])

    def around(self, values: Tensor) -> Tensor:
        return self.inside(self.zeros(values)).copy_(values)

    @property
    def _padded(self) -> tuple[int, ...]:
        return (*self.shape[: -self.ndim], *(n + 2 * self.rim for n in self.shape[-self.ndim :]))


def slab(values: Tensor, axes: Sequence[int]) -> Fields:
    return {"size": [values.shape[axis] for axis in axes], "stride": [values.stride(axis) for axis in axes]}


def compact(values: Tensor) -> Tensor:
    """Contiguous, with a single item where the batch shares it."""
    return (values[:1] if values.stride(0) == 0 else values).contiguous()


def warps_for(threads: int) -> int:
    return -(-threads // LANES)


def view_groups(views: int, lattice_values: int) -> Iterator[slice]:
    """So many at a time that their lattices stay small, whatever the basis."""
    step = max(MIXED_AT_ONCE // max(lattice_values, 1), 1)
    return (slice(first, min(first + step, views)) for first in range(0, views, step))


def poison(*parameters: Tensor) -> Tensor:
    """Zero, or NaN if a parameter is not finite. The workers hide that, and an error needs a wait."""
    return torch.stack([compact(parameter).sum() for parameter in parameters]).sum() * 0
