"""Which views of a scan a process holds, and the sums over all views that follow from that.

Images, motions, geometries and times are the same in every process. Only what has a value for each pixel of
each view is split. A method asks its scan's share for every figure of such values, so that all processes
take the same steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from tomoflow.runtime import checks, distributed


@dataclass(frozen=True)
class Share:
    """The views `own`, of so many. `WHOLE` is all views of any scan, with no other process to ask."""

    own: slice
    views: int

    @classmethod
    def of(cls, views: int, counts: Sequence[int] | None = None) -> "Share":
        """This process's run of the views: `counts` gives each one's length, and by default they are even."""
        rank, size = distributed.rank(), distributed.size()
        if counts is None:
            counts = [views * (index + 1) // size - views * index // size for index in range(size)]
        counts = [checks.count(count, "each of counts", 0) for count in counts]
        if len(counts) != size or sum(counts) != views or not all(counts):
            raise ValueError(
                f"{views} views cannot be shared among {size} processes as {counts}; "
                "give each process one or more, and each view to one"
            )
        ends = [0, *accumulate(counts)]
        return cls(slice(ends[rank], ends[rank + 1]), views) if size > 1 else WHOLE

    @property
    def is_whole(self) -> bool:
        return not self.views

    def shape(self, whole: Sequence[int]) -> tuple[int, ...]:
        """Of this process's part of an array (view, ...)."""
        return (len(range(whole[0])[self.own]), *whole[1:])

    def __getitem__(self, views: slice | Tensor) -> "Share":
        """Its share of a scan of only some views."""
        if self.is_whole:
            return self
        picked = self._picked(views)
        return Share(
            slice(int((picked < self.own.start).sum()), int((picked < self.own.stop).sum())), len(picked)
        )

    def local(self, views: Any) -> Any:
        """Where those of `views` that it holds are in its own arrays. A slice stays a slice."""
        if self.is_whole or views is None:
            return views
        if not isinstance(views, slice):
            return self._picked(views)[self[views].own] - self.own.start
        held = range(self.views)[views][self[views].own]
        return slice(held[0] - self.own.start, held[-1] + 1 - self.own.start, held.step) if held else slice(0)

    def summed(self, part: Tensor) -> Tensor:
        """The sum of every process's `part`."""
        return part if self.is_whole else _Summed.apply(part)

    def replicated(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Tensors that all processes have, for use with its own views: their gradients are then summed."""
        if self.is_whole or not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)):
            return tensors
        return _Replicated.apply(*tensors)

    def total(self, values: Tensor) -> Tensor:
        """Of all entries in all views, in float64; and likewise `mean`, `largest` and `median`."""
        return self.summed(values.sum(dtype=torch.float64))

    def mean(self, values: Tensor) -> Tensor:
        return self.total(values) / self._count(values)

    def largest(self, values: Tensor) -> Tensor:
        if self.is_whole:
            return values.max()
        return distributed.reduced(values.max() if values.numel() else values.new_full((), -math.inf), "max")

    def median(self, values: Tensor) -> Tensor:
        """Of values that are not negative, which are ordered as their bits are: found 16 bits at a time."""
        if self.is_whole:
            return values.median()
        integer, found = {4: torch.int32, 8: torch.int64}[values.element_size()], 0
        bits, below = values.flatten().view(integer), (self._count(values) - 1) // 2
        for shift in range(8 * values.element_size() - 16, -1, -16):
            digits = (bits >> shift) & 0xFFFF
            reached = distributed.reduced(digits.bincount(minlength=2**16)).cumsum(0).cpu()
            digit = int((reached <= below).sum())
            below -= int(reached[digit - 1]) if digit else 0
            bits, found = bits[digits == digit], found | digit << shift
        return torch.tensor(found, dtype=integer).view(values.dtype).to(values.device)

    def everywhere(self, values: Tensor) -> Tensor:
        """A few numbers for each of its views, joined with the other processes'."""
        if self.is_whole:
            return values
        whole = values.new_zeros(self.views, *values.shape[1:])
        whole[self.own] = values
        return distributed.reduced(whole)

    def gathered(self, values: Tensor) -> Tensor:
        """All views' values, on the CPU of the first process. The others keep their own."""
        if self.is_whole:
            return values.cpu()
        whole, end = (
            values if distributed.rank() else torch.empty(self.views, *values.shape[1:], dtype=values.dtype),
            0,
        )
        for part in distributed.in_turn(values):
            whole[end : (end := end + len(part))] = part
        return whole

    def _count(self, values: Tensor) -> int:
        return values.numel() if self.is_whole else self.views * math.prod(values.shape[1:])

    def _picked(self, views: slice | Tensor) -> Tensor:
        picked = torch.arange(self.views)[views].reshape(-1)
        if (picked.diff() < 0).any():
            raise ValueError("the views of a shared scan must be picked in increasing order; sort them")
        return picked


WHOLE = Share(slice(None), 0)


class _Summed(torch.autograd.Function):
    """Every process goes on to the same loss, so each has the whole gradient by the sum."""

    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        return distributed.reduced(part)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Replicated.apply(gradient)[0]


class _Replicated(torch.autograd.Function):
    """One node for all tensors, so that every process sends their gradients in the same order."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        copies = tuple(tensor.view_as(tensor) for tensor in tensors)
        ctx.mark_non_differentiable(
            *(c for c, needed in zip(copies, ctx.needs_input_grad, strict=True) if not needed)
        )
        return copies

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(gradients, ctx.needs_input_grad, strict=True)
        return tuple(_Summed.apply(gradient) if needed else None for gradient, needed in pairs)
