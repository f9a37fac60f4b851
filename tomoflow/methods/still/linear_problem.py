"""What the methods with a known motion share."""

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

# Each iterate is an image, and the residual that the iteration met on the way to it, or its norms.
Iterates = Iterator[tuple[Tensor, Tensor]]


@dataclass
class Problem:
    """A f = p."""

    scan: Scan
    motion: Motion | None
    _images: Sequence[Tensor] = ()
    _per_view: Sequence[Tensor] = ()
    _saved: State | None = None

    @property
    def measured(self) -> Tensor:
        return self.scan.masked(self.scan.projections)

    def operator(self) -> Projection:
        with torch.no_grad():
            rays = Rays.of(self.scan)
            return bind(rays, self.motion, self.scan.times, self.scan.projections).detach()

    def track(self, *images: Tensor, per_view: Sequence[Tensor] = ()) -> int:
        """Iterates name all that they change in place, before their first pass. Returns the passes done.

        From a checkpoint, that state is put back. It holds all views, so any number of processes can go on.
        """
        self._images, self._per_view = images, per_view
        if self._saved is None:
            return 0
        saved = [*self._saved["tensors"], *(whole[self.scan.share.own] for whole in self._saved["per_view"])]
        for tensor, values in zip((*images, *per_view), saved, strict=True):
            tensor.copy_(values)
        return len(self._saved["log"])

    def _state(self, log: list[Any]) -> State:
        per_view = [self.scan.share.gathered(values) for values in self._per_view]
        return {"tensors": self._images, "per_view": per_view, "log": log}

    def start(self, image: checks.Array | None, name: str = "start") -> Tensor:
        """A copy of the image to start from, or zeros."""
        shape = self.scan.grid.shape
        if image is None:
            return self.scan.projections.new_zeros(shape)
        image = checks.finite(checks.as_tensor(image, name), name)
        if image.shape != shape:
            raise ValueError(f"{name} must have the grid's shape {shape}, but has shape {tuple(image.shape)}")
        return image.detach().to(self.scan.projections, copy=True)

    def solve(
        self, method: str, iterates: Iterates, iterations: int, callback: Callback, **settings: Any
    ) -> Result:
        """Takes `iterations` iterates, and makes the last one a result."""
        history, p = History(callback), self.scan.projections
        loop = Loop(
            "image",
            f"{method} for {checks.count(iterations, 'iterations')}, {settings}, on {self.scan.fingerprint}",
            self.scan.checksum,
        )
        if saved := loop.saved:
            self._saved, history.entries, image = saved, saved["log"], saved["tensors"][0].to(p)
        with torch.no_grad():
            for done in range(len(history.entries) + 1, iterations + 1):
                image, residual = next(iterates)
                history.record(
                    method,
                    done / iterations,
                    interim(self.scan, image, self.motion),
                    residual=relative_norm(residual, p, share=self.scan.share),
                )
                if done == iterations:
                    self._images, self._per_view = [image], []
                loop.keep(partial(self._state, history.entries), last=done == iterations)
        return Result(
            scan=self.scan,
            image=image,
            motion=self.motion and self.motion.with_coefficients(self.motion.coefficients),
            method=method,
            converged=history.settled(),
            history=history.entries,
            settings={"iterations": iterations, **settings},
            notes=self.scan.notes,
        )


def ray_weights(A: Projection) -> Tensor:
    """One over each ray's length in the image. Corner rays count as longer, or noise would pile up there."""
    lengths = A(A.lengths.new_ones(A.kernel.domain))
    longest = float(A.share.largest(lengths))
    return lengths.clamp_(min=longest / 4).reciprocal_() if longest > 0 else lengths


def coverage(A: Projection) -> Tensor:
    """Aᵀ 1: how much ray passes through each voxel."""
    return A.T(A.lengths.new_ones(A.kernel.codomain))


def reciprocal(weights: Tensor, share: Share = WHOLE) -> Tensor:
    """1 / weights, and 0 where a weight is nothing but rounding."""
    return weights.reciprocal().where(weights > 1e-6 * share.largest(weights), 0)


def interleaved(views: int, subsets: int) -> list[slice]:
    """Subsets of the views, each of which spreads over the whole scan."""
    return [slice(first, None, subsets) for first in range(min(subsets, views))]
