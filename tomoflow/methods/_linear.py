"""What the methods with a known motion share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tomoflow import checks
from tomoflow.motion import Motion
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.projector import bind
from tomoflow.result import Callback, History, Result, interim
from tomoflow.result.result import relative_norm
from tomoflow.scan import Scan

# Each iterate is an image, and the residual that the iteration met on the way to it, or its norms.
Iterates = Iterator[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Problem:
    """A f = p."""

    scan: Scan
    motion: Motion | None

    def operator(self) -> Projection:
        with torch.no_grad():
            projection = bind(Rays(self.scan.geometry), self.motion, self.scan.times, self.scan.projections)
        return projection.detach()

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
        history = History(callback)
        with torch.no_grad():
            for done in range(1, checks.count(iterations, "iterations") + 1):
                image, residual = next(iterates)
                estimate, share = interim(self.scan, image, self.motion), done / iterations
                history.record(
                    method, share, estimate, residual=relative_norm(residual, self.scan.projections)
                )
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
    longest = float(lengths.max())
    return lengths.clamp_(min=longest / 4).reciprocal_() if longest > 0 else lengths


def coverage(A: Projection) -> Tensor:
    """Aᵀ 1: how much ray passes through each voxel."""
    return A.T(A.lengths.new_ones(A.kernel.codomain))


def reciprocal(weights: Tensor) -> Tensor:
    """1 / weights, and 0 where a weight is nothing but rounding."""
    return weights.reciprocal().where(weights > 1e-6 * weights.max(), 0)


def interleaved(views: int, subsets: int) -> list[slice]:
    """Subsets of the views, each of which spreads over the whole scan."""
    return [slice(first, None, subsets) for first in range(min(subsets, views))]
