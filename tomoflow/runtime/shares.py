"""Which views of a scan a process holds, and the sums over all views that follow from that.

Motions, geometries and times are the same in every process, and so are images unless a `Partition` divides
them. What has a value for each pixel of each view is split. A method asks its scan's share for every figure
of such values, so that all processes take the same steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from tomoflow.runtime import checks, distributed

DIGIT_BITS = 16  # The median of a shared scan is found this many bits at a time.


@dataclass(frozen=True)
class Share:
    """The run of a scan's views that one process holds.

    `WHOLE` is all views of any scan, with no other process to ask. For any other share, a method that
    combines values must be called by all processes.
    """

    own: slice
    """The views that this process holds."""
    views: int
    """The number of views in the whole scan, or 0 in `WHOLE`."""

    @classmethod
    def of(cls, views: int, counts: Sequence[int] | None = None) -> "Share":
        """This process's share of so many views. `counts` gives each one's number; by default it is even."""
        rank = distributed.rank()
        size = distributed.size()
        if counts is None:
            counts = [views * (index + 1) // size - views * index // size for index in range(size)]
        counts = [checks.count(count, "each of counts", 0) for count in counts]
        if len(counts) != size or sum(counts) != views or not all(counts):
            raise ValueError(
                f"{views} views cannot be shared among {size} processes as {counts}; "
                "give each process one or more, and each view to one"
            )
        if size == 1:
            return WHOLE
        ends = [0, *accumulate(counts)]
        return cls(slice(ends[rank], ends[rank + 1]), views)

    @property
    def is_whole(self) -> bool:
        """Whether this process holds the scan alone."""
        return not self.views

    def shape(self, whole: Sequence[int]) -> tuple[int, ...]:
        """The shape of this process's part of an array whose shape is `whole`, (view, ...)."""
        return (len(range(whole[0])[self.own]), *whole[1:])

    def __getitem__(self, views: slice | Tensor) -> "Share":
        """This process's share of the scan that consists of only these `views`."""
        if self.is_whole:
            return self
        picked = self._picked(views)
        start = int((picked < self.own.start).sum())
        stop = int((picked < self.own.stop).sum())
        return Share(slice(start, stop), len(picked))

    def local(self, views: Any) -> Any:
        """Turns views of the whole scan into indices of this process's arrays, dropping those it lacks.

        A slice stays a slice, and None stays None.
        """
        if self.is_whole or views is None:
            return views
        first = self.own.start
        held_among_picked = self[views].own
        if not isinstance(views, slice):
            return self._picked(views)[held_among_picked] - first
        held = range(self.views)[views][held_among_picked]
        if not held:
            return slice(0)
        return slice(held[0] - first, held[-1] + 1 - first, held.step)

    def summed(self, part: Tensor) -> Tensor:
        """The sum of every process's `part`."""
        return part if self.is_whole else _Summed.apply(part)

    def replicated(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Marks tensors that are the same in all processes, so that their gradients are summed over them."""
        if self.is_whole or not torch.is_grad_enabled():
            return tensors
        if not any(tensor.requires_grad for tensor in tensors):
            return tensors
        return _Replicated.apply(*tensors)

    def total(self, values: Tensor) -> Tensor:
        """The sum over all processes of all entries of `values`, (own view, ...), in float64."""
        return self.summed(values.sum(dtype=torch.float64))

    def mean(self, values: Tensor) -> Tensor:
        """The mean over all processes of all entries of `values`, (own view, ...), in float64."""
        return self.total(values) / self._count(values)

    def largest(self, values: Tensor) -> Tensor:
        """The largest entry of `values` in any process."""
        if self.is_whole:
            return values.max()
        largest_here = values.max() if values.numel() else values.new_full((), -math.inf)
        return distributed.reduced(largest_here, "max")

    def median(self, values: Tensor) -> Tensor:
        """The median over all processes of `values`, (own view, ...), which must not be negative.

        Such floats are ordered as their bits are. So the median is found digit by digit from the highest, and
        the processes exchange only a histogram of each digit.
        """
        if self.is_whole:
            return values.median()
        width = 8 * values.element_size()  # In bits.
        integer_type = {32: torch.int32, 64: torch.int64}[width]
        candidates = values.flatten().view(integer_type)
        below = (self._count(values) - 1) // 2  # How many of the candidates lie before the median.
        median_bits = 0
        for shift in reversed(range(0, width, DIGIT_BITS)):
            digits = (candidates >> shift) & (2**DIGIT_BITS - 1)
            histogram = distributed.reduced(digits.bincount(minlength=2**DIGIT_BITS))
            cumulative = histogram.cumsum(0).cpu()
            digit = int((cumulative <= below).sum())
            if digit > 0:
                below -= int(cumulative[digit - 1])
            candidates = candidates[digits == digit]
            median_bits |= digit << shift
        return torch.tensor(median_bits, dtype=integer_type).view(values.dtype).to(values.device)

    def everywhere(self, values: Tensor) -> Tensor:
        """Joins small `values`, (own view, ...), into (view, ...), which every process receives."""
        if self.is_whole:
            return values
        whole = values.new_zeros(self.views, *values.shape[1:])
        whole[self.own] = values
        return distributed.reduced(whole)

    def gathered(self, values: Tensor) -> Tensor:
        """Joins `values` into (view, ...) on the CPU of the first process. The others keep their own."""
        if self.is_whole:
            return values.cpu()
        if distributed.rank() == 0:
            whole = torch.empty(self.views, *values.shape[1:], dtype=values.dtype)
        else:
            whole = values
        start = 0
        for part in distributed.in_turn(values):  # The other processes send here, and get no part.
            whole[start : start + len(part)] = part
            start += len(part)
        return whole

    def scattered(self, whole: Tensor | None, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """This process's views, on the CPU, of an array of `shape` that only the first has `whole`."""
        counts = torch.zeros(distributed.size(), dtype=torch.int64)
        counts[distributed.rank()] = self.shape(shape)[0]
        counts = distributed.reduced(counts)
        if whole is None:
            return distributed.received(self.shape(shape), torch.empty(0, dtype=dtype), 0)
        own, *others = whole.split(counts.tolist())
        for rank, part in enumerate(others, start=1):
            distributed.send(part.to(dtype), rank)
        return own.to("cpu", dtype, copy=True)

    def _count(self, values: Tensor) -> int:
        """The number of entries of `values` over all processes."""
        return values.numel() if self.is_whole else self.views * math.prod(values.shape[1:])

    def _picked(self, views: slice | Tensor) -> Tensor:
        """The indices that `views` picks from the whole scan."""
        picked = torch.arange(self.views)[views].reshape(-1)
        if (picked.diff() < 0).any():
            raise ValueError("the views of a shared scan must be picked in increasing order; sort them")
        return picked


WHOLE = Share(slice(None), 0)


class _Summed(torch.autograd.Function):
    """A sum over the processes. All go on to the same loss, so each has the sum's whole gradient already."""

    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        return distributed.reduced(part)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Replicated.apply(gradient)[0]


class _Replicated(torch.autograd.Function):
    """The identity, whose gradients are summed over the processes.

    It is one node for all tensors, so that every process sends their gradients in the same order.
    """

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        copies = tuple(tensor.view_as(tensor) for tensor in tensors)
        constants = [copy for copy, needed in zip(copies, ctx.needs_input_grad, strict=True) if not needed]
        ctx.mark_non_differentiable(*constants)
        return copies

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(gradients, ctx.needs_input_grad, strict=True)
        return tuple(_Summed.apply(gradient) if needed else None for gradient, needed in pairs)
