"""What the iterative methods for a still sample or a known motion share: their loop and their weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.motion import Motion
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.projector import bind
from tomoflow.result import Callback, History, Result, interim
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checkpoints import Loop, State
from tomoflow.runtime.shares import WHOLE, Share

NEGLIGIBLE = 1e-6  # A weight below this fraction of the largest is nothing but rounding.
SHORTEST_RAY = 1 / 4  # No ray counts as shorter than this fraction of the longest.

# A method is a generator. After each iteration it yields the image, and the residual that it computed on
# the way there. The norm of each view's residual may stand in for the residual.
Iterates = Iterator[tuple[Tensor, Tensor]]


@dataclass
class Problem:
    """The linear system A f = p, for the projector A, the image f and the projections p.

    A method writes its iteration as a generator, and `solve` runs it with a history and checkpoints.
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

    def operator(self) -> Projection:
        """The projector A through the motion, without gradients."""
        with torch.no_grad():
            rays = Rays.of(self.scan)
            return bind(rays, self.motion, self.scan.times, self.scan.projections).detach()

    def start(self, image: checks.Array | None, name: str = "start") -> Tensor:
        """A checked copy of the image to start from, or zeros. Errors call the argument `name`."""
        shape = self.scan.grid.shape
        if image is None:
            return self.scan.projections.new_zeros(shape)
        image = checks.finite(checks.as_tensor(image, name), name)
        if image.shape != shape:
            raise ValueError(f"{name} must have the grid's shape {shape}, but has shape {tuple(image.shape)}")
        return image.detach().to(self.scan.projections, copy=True)

    def track(self, *images: Tensor, per_view: Sequence[Tensor] = ()) -> int:
        """Registers the tensors that a checkpoint must hold, and returns the iterations already done.

        A generator calls this before its first iteration, with all that it changes in place and the image
        first. When a run resumes, the saved values are copied into those tensors. A checkpoint holds the
        `per_view` tensors for all views, so any number of processes can resume from it.
        """
        self._tracked_images = images
        self._tracked_per_view = per_view
        if self._checkpoint is None:
            return 0
        saved_per_view = [whole[self.scan.share.own] for whole in self._checkpoint["per_view"]]
        saved = [*self._checkpoint["tensors"], *saved_per_view]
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
        loop = Loop("image", description, scan.checksum)
        if loop.saved:
            self._checkpoint = loop.saved
            history.entries = loop.saved["log"]
            image = loop.saved["tensors"][0].to(scan.projections)

        with torch.no_grad():
            for done in range(len(history.entries) + 1, iterations + 1):
                image, residual = next(iterates)
                history.record(
                    method,
                    done / iterations,
                    interim(scan, image, self.motion),
                    residual=relative_norm(residual, scan.projections, share=scan.share),
                )
                is_last = done == iterations
                if is_last:
                    # A finished run needs only its image.
                    self._tracked_images = [image]
                    self._tracked_per_view = []
                loop.keep(partial(self._state, history.entries), last=is_last)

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

    def _state(self, log: list[Any]) -> State:
        """What goes into a checkpoint."""
        per_view = [self.scan.share.gathered(values) for values in self._tracked_per_view]
        return {"tensors": self._tracked_images, "per_view": per_view, "log": log}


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


def reciprocal(weights: Tensor, share: Share = WHOLE) -> Tensor:
    """1 / weights, and 0 where a weight is negligible."""
    return weights.reciprocal().where(weights > NEGLIGIBLE * share.largest(weights), 0)


def interleaved(views: int, subsets: int) -> list[slice]:
    """Splits the views into subsets, each of which spreads over the whole scan."""
    return [slice(first, None, subsets) for first in range(min(subsets, views))]
