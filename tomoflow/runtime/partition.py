"""Which slab of an image a process holds, and what it must ask of the others because of that."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from tomoflow.runtime import distributed


@dataclass(frozen=True)
class Partition:
    """An image, cut across its first axis into one slab for each process.

    A *plane* is a slice of a volume, or a row of a 2D image. If there are too few, the last processes hold
    none. `UNDIVIDED` leaves any image whole. With any other partition, a method that takes a `slab` must be
    called by all processes.
    """

    shape: tuple[int, ...] = ()
    """The shape of the whole image."""
    slabs: tuple[range, ...] = ()
    """The planes of each process that holds some, in the order of rank."""

    @classmethod
    def of(cls, shape: tuple[int, ...], multiple: int = 1) -> "Partition":
        """Slabs that are as even as they can be, if each must start on a `multiple` of so many planes."""
        blocks = math.ceil(shape[0] / multiple)
        holders = min(distributed.size(), blocks)
        each, left_over = divmod(blocks, holders)
        counts = [each + 1] * left_over + [each] * (holders - left_over)
        ends = [min(multiple * end, shape[0]) for end in accumulate(counts, initial=0)]
        return cls(shape, tuple(range(start, end) for start, end in pairwise(ends)))

    @property
    def is_whole(self) -> bool:
        """Whether this process holds the image alone."""
        return not self.slabs

    @property
    def planes(self) -> range:
        """The planes that this process holds."""
        rank = distributed.rank()
        return self.slabs[rank] if rank < len(self.slabs) else range(0)

    def own(self, whole: Tensor) -> Tensor:
        """This process's slab of an array (..., *shape). It is not copied."""
        if self.is_whole:
            return whole
        return whole.narrow(-len(self.shape), self.planes.start, len(self.planes))

    def total(self, slab: Tensor) -> Tensor:
        """The sum of all entries of the whole array, in float64."""
        here = slab.sum(dtype=torch.float64)
        return here if self.is_whole else distributed.reduced(here)

    def mean(self, slab: Tensor) -> Tensor:
        """The mean of the whole image."""
        return slab.mean() if self.is_whole else self.total(slab) / math.prod(self.shape)

    def largest(self, slab: Tensor) -> Tensor:
        """The largest entry of the whole array."""
        if self.is_whole:
            return slab.max()
        here = slab.max() if slab.numel() else slab.new_full((), -math.inf)
        return distributed.reduced(here, "max")

    def joined(self, slab: Tensor) -> Tensor:
        """The whole image, in every process."""
        if self.is_whole:
            return slab
        whole = slab.new_empty(self.shape)
        self.own(whole).copy_(slab)
        for owner, planes in enumerate(self.slabs):
            distributed.broadcast(whole[planes.start : planes.stop], owner)
        return whole

    def gathered(self, slab: Tensor) -> Tensor:
        """The whole array (..., *shape), on the CPU of the first process. The others keep their slab."""
        if self.is_whole:
            return slab
        axis = -len(self.shape)
        is_first = distributed.rank() == 0
        whole = torch.empty(*slab.shape[:axis], *self.shape, dtype=slab.dtype) if is_first else slab
        start = 0
        for part in distributed.in_turn(slab.movedim(axis, 0)):  # The others send here, and get no part.
            whole.movedim(axis, 0)[start : start + len(part)] = part
            start += len(part)
        return whole

    def plane_before(self, slab: Tensor) -> Tensor | None:
        """The plane that precedes a slab which is not empty, or None at the image's edge."""
        return self._passed_on(slab[-1], direction=1)

    def plane_after(self, slab: Tensor) -> Tensor | None:
        """The plane that follows a slab which is not empty, or None at the image's edge."""
        return self._passed_on(slab[0], direction=-1)

    def _passed_on(self, plane: Tensor, direction: int) -> Tensor | None:
        """Sends a plane to the neighbour in one `direction`, and returns that of the other neighbour."""
        rank = distributed.rank()
        holders = range(len(self.slabs))
        received = None
        # Even and odd ranks take turns to send, so that no process waits for a whole chain of others.
        for sending_parity in (0, 1):
            if rank % 2 == sending_parity:
                if rank + direction in holders:
                    distributed.send(plane, rank + direction)
            elif rank - direction in holders:
                received = distributed.received(plane.shape, plane, rank - direction)
        return received


UNDIVIDED = Partition()
