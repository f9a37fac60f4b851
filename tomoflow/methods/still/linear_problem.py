"""What the iterative methods for a still sample or a known motion share: their loop and their weights."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.methods.still.divided import DividedDifferences, DividedProjection
from tomoflow.motion import Motion
from tomoflow.operators.differences import Differences
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.projector import bind
from tomoflow.result import Callback, History, Result, interim
from tomoflow.result.progress import FiguresOnly
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks, distributed, heap
from tomoflow.runtime.checkpoints import Loop, State
from tomoflow.runtime.partition import UNDIVIDED, Partition
from tomoflow.runtime.shares import Share

NEGLIGIBLE = 1e-6  # A weight below this fraction of the largest is nothing but rounding.
SHORTEST_RAY = 1 / 4  # No ray counts as shorter than this fraction of the longest.

# A method is a generator. After each iteration it yields the image, and the residual that it computed on
# the way there. The norm of each view's residual may stand in for the residual.
Iterates = Generator[tuple[Tensor, Tensor], None, None]


@dataclass
class Problem:
    """The linear system A f = p, for the projector A, the image f and the projections p.

    A method writes its iteration as a generator, and `solve` runs it with a history and checkpoints.

    Where processes share the scan, they divide the image too. Every image in the generator is then this
    process's slab, and any figure of a whole image must come from the `partition`.
    """

    scan: Scan
    motion: Motion | None
    _tracked_images: Sequence[Tensor] = ()
    _tracked_per_view: Sequence[Tensor] = ()
    _checkpoint: State | None = None

    @property
    def measured(self) -> Tensor:
        """The projections p, with the scan's mask applied."""
        return self.scan.masked(self.scan.projections)

    @cached_property
    def partition(self) -> Partition:
        """How the image is divided among the processes."""
        if self.scan.share.is_whole:
            return UNDIVIDED
        return Partition.of(self.scan.grid.shape, self._whole_operator.kernel.knot_stride)

    def operator(self) -> Projection:
        """The projector A through the motion, without gradients."""
        if self.partition.is_whole:
            return self._whole_operator
        return DividedProjection.of(self._whole_operator, self.partition)

    def differences(self) -> Differences:
        """The image's gradient."""
        if self.partition.is_whole:
            return Differences(self.scan.grid)
        return DividedDifferences(self.scan.grid, self.partition)

    @cached_property
    def _whole_operator(self) -> Projection:
        with torch.no_grad():
            rays = Rays.of(self.scan)
            return bind(rays, self.motion, self.scan.times, self.scan.projections).detach()

    def start(self, image: checks.Array | None, name: str = "start") -> Tensor:
        """A checked copy of a whole image, or zeros. Errors call the argument `name`."""
        return self._checked(image, name).to(self.scan.projections, copy=True)

    def start_slab(self, image: checks.Array | None) -> Tensor:
        """A checked copy of this process's slab of the image to start from, or zeros."""
        return self.partition.own(self._checked(image, "start")).to(self.scan.projections, copy=True)

    def _checked(self, image: checks.Array | None, name: str) -> Tensor:
        shape = self.scan.grid.shape
        if image is None:
            return self.scan.projections.new_zeros(()).expand(shape)
        image = checks.finite(checks.as_tensor(image, name), name)
        if image.shape != shape:
            raise ValueError(f"{name} must have the grid's shape {shape}, but has shape {tuple(image.shape)}")
        return image.detach()

    def track(self, *images: Tensor, per_view: Sequence[Tensor] = ()) -> int:
        """Registers the tensors that a checkpoint must hold, and returns the iterations already done.

        A generator calls this before its first iteration, with all that it changes in place and the image
        first. When a run resumes, the saved values are copied into those tensors. A checkpoint holds whole
        `images`, and the `per_view` tensors for all views, so any number of processes can resume from it.
        """
        self._tracked_images = images
        self._tracked_per_view = per_view
        if self._checkpoint is None:
            return 0
        saved_per_view = [whole[self.scan.share.own] for whole in self._checkpoint["per_view"]]
        saved_images = [self.partition.own(whole) for whole in self._checkpoint["tensors"]]
        saved = [*saved_images, *saved_per_view]
        for tensor, values in zip((*images, *per_view), saved, strict=True):
            tensor.copy_(values)
        return len(self._checkpoint["log"])

    def solve(
        self, method: str, iterates: Iterates, iterations: int, callback: Callback, **settings: Any
    ) -> Result:
        """Runs `iterates` until `iterations` are done, and returns the last image as a result."""
        scan = self.scan
        history = History(callback)
        checked_iterations = checks.count(iterations, "iterations")
        description = f"{method} for {checked_iterations}, {settings}, on {scan.fingerprint}"
        loop = Loop("image", description, scan.checksum, together=not scan.share.is_whole)
        if loop.saved:
            self._checkpoint = loop.saved
            history.entries = loop.saved["log"]
            image = self.partition.own(loop.saved["tensors"][0]).to(scan.projections)
        is_watched = self._is_watched(callback)

        with torch.no_grad():
            for done in range(len(history.entries) + 1, iterations + 1):
                image, residual = next(iterates)
                history.record(
                    method,
                    done / iterations,
                    self._interim(image, is_watched),
                    residual=relative_norm(residual, scan.projections, share=scan.share),
                )
                is_last = done == iterations
                if is_last:
                    # A finished run needs only its image.
                    self._tracked_images = [image]
                    self._tracked_per_view = []
                loop.keep(partial(self._state, history.entries), last=is_last)
        if not self.partition.is_whole:
            iterates.close()  # Frees the method's arrays, to make room for the whole image.
            heap.release_freed()
            image = self.partition.joined(image)

        motion = self.motion
        if motion is not None:
            motion = motion.with_coefficients(motion.coefficients)  # The result gets a copy of its own.
        return Result(
            scan=scan,
            image=image,
            motion=motion,
            method=method,
            converged=history.settled(),
            history=history.entries,
            settings={"iterations": iterations, **settings},
            notes=scan.notes,
        )

    def _is_watched(self, callback: Callback) -> bool:
        """Whether the callback of any process may look at the interim images."""
        here = callback is not None and not isinstance(callback, FiguresOnly)
        return here if self.partition.is_whole else bool(distributed.agreed(here))

    def _interim(self, slab: Tensor, is_watched: bool) -> Result:
        """The estimate for a callback. A divided image is joined only if it is watched, and else is NaN."""
        if is_watched or self.partition.is_whole:
            image = self.partition.joined(slab)
        else:
            image = slab.new_full((), math.nan).expand(self.scan.grid.shape)
        return interim(self.scan, image, self.motion)

    def _state(self, log: list[Any]) -> State:
        """What goes into a checkpoint."""
        per_view = [self.scan.share.gathered(values) for values in self._tracked_per_view]
        images = [self.partition.gathered(slab) for slab in self._tracked_images]
        return {"tensors": images, "per_view": per_view, "log": log}


def ray_weights(A: Projection) -> Tensor:
    """One over each ray's length within the image.

    Rays through a corner count as longer than they are, or noise would pile up there.
    """
    lengths = A(A.lengths.new_ones(A.kernel.domain))
    longest = float(A.share.largest(lengths))
    if longest > 0:
        lengths.clamp_(min=SHORTEST_RAY * longest).reciprocal_()
    return lengths


def coverage(A: Projection) -> Tensor:
    """Aᵀ1: the total length of the rays that pass through each voxel."""
    return A.T(A.lengths.new_ones(A.kernel.codomain))


def reciprocal(weights: Tensor, division: Share | Partition) -> Tensor:
    """1 / weights, and 0 where a weight is negligible. `division` says how the processes divide them."""
    return weights.reciprocal().where(weights > NEGLIGIBLE * division.largest(weights), 0)


def interleaved(views: int, subsets: int) -> list[slice]:
    """Splits the views into subsets, each of which spreads over the whole scan."""
    return [slice(first, None, subsets) for first in range(min(subsets, views))]
