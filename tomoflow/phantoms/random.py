"""Random moving phantoms, for training and for testing."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from tomoflow.data.geometry import Geometry
from tomoflow.data.scan import Scan, view_times
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators import Warp
from tomoflow.phantoms.simulation import Phantom
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

SIZE = 0.8  # Of the grid's width, which leaves room to move.
FEWEST_PARTS, MOST_PARTS = 6, 16
LEAST_JACOBIAN = 0.4


@dataclass(frozen=True)
class Parts:
    """A body, and inclusions that cover it and each other. Each is a shaded ellipsoid or box."""

    centres: Tensor
    forms: Tensor
    """(part, ndim, ndim): from a point's offset to coordinates that run from −1 to 1 across the part."""
    boxes: Tensor
    values: Tensor
    slopes: Tensor

    @classmethod
    def random(cls, ndim: int, generator: torch.Generator, peak: float = 1.0) -> "Parts":
        def uniform(low: float, high: float, *shape: int) -> Tensor:
            return low + (high - low) * torch.rand(shape, generator=generator)

        count = 1 + (ndim - 1) * int(uniform(FEWEST_PARTS, MOST_PARTS + 1))
        centres, halves = uniform(-0.6, 0.6, count, ndim), 0.06 * 6 ** uniform(0, 1, count, ndim)
        boxes, values = uniform(0, 1, count) < 0.3, uniform(0.1, 0.9, count)
        centres[0], halves[0], boxes[0], values[0] = 0, uniform(0.75, 1, ndim), False, uniform(0.25, 0.5)
        turns = torch.linalg.qr(torch.randn(count, ndim, ndim, generator=generator)).Q
        slopes = uniform(-0.1, 0.1, count, ndim) / ndim
        return cls(centres, turns / halves[..., None], boxes, peak * values, peak * slopes)

    def __call__(self, points: Tensor) -> Tensor:
        flat, total = points.flatten(1), torch.zeros(points.shape[1:])
        for index, form in enumerate(self.forms):
            own = torch.addmm(-form @ self.centres[index, :, None], form, flat)
            inside = (own.abs().amax(0) if self.boxes[index] else own.square().sum(0)) <= 1
            if index == 0:
                body = inside
            value = self.values[index] + self.slopes[index] @ own
            total = value.where(inside & body, total.flatten())
        return total.view(points.shape[1:])


class MovingPhantoms(Dataset[dict[str, Tensor]]):
    """`length` random phantoms in random motion, each a function of `seed` and its index alone.

    An item holds the noisy 'projections', the true reference 'image' and the 'coefficients' of `motion`, by
    default a linearly growing B-spline of 4 nodes. The displacement reaches `travel` of the grid's width,
    or less where it would fold. The scan is simulated `fineness` times as finely as the geometry.

    Images run from 0 to `peak`. With `photons` in the open beam the counts are Poisson's, and `peak`
    defaults to 4 over the grid's width instead of 1. Gaussian `noise` is over the largest projection.
    """

    def __init__(
        self,
        geometry: Geometry,
        length: int,
        motion: Motion | None = None,
        times: Array | None = None,
        *,
        travel: float = 0.1,
        noise: float = 0.01,
        photons: float | None = None,
        peak: float | None = None,
        fineness: int = 3,
        seed: int = 0,
    ) -> None:
        self.geometry, self.times, grid = geometry, view_times(times, geometry.views), geometry.grid
        self.motion = motion or Motion(grid, bases.BSpline(4), laws.Linear(self.times.min()))
        self.length, self.seed = checks.count(length, "length"), checks.count(seed, "seed", 0)
        self.travel, self.noise = checks.not_negative(travel, "travel"), checks.not_negative(noise, "noise")
        self.photons = None if photons is None else checks.positive(photons, "photons")
        self.width, self.fineness = min(grid.extent[-2:]), checks.count(fineness, "fineness", 2)
        self.peak = (4 / self.width if photons else 1.0) if peak is None else checks.positive(peak, "peak")

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        return map(self.__getitem__, range(self.length))

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        phantom = self.phantom(index)
        assert phantom.motion is not None
        return {
            "projections": self.scan(index).projections,
            "image": Phantom(phantom.shape, phantom.size, None, self.fineness).frame(self.geometry.grid),
            "coefficients": phantom.motion.coefficients.detach(),
        }

    @torch.no_grad()
    def phantom(self, index: int) -> Phantom:
        """An item's truth, at any time and on any grid."""
        generator, motion = self._generator(index, 0), self.motion
        shape = Parts.random(motion.grid.ndim, generator, self.peak)
        c = torch.randn(motion.coefficients.shape, generator=generator)
        if isinstance(motion.basis, bases.Rigid):  # So that a turn moves the edge about as far as a shift.
            c[:, motion.grid.ndim :] *= 2 / self.width
        if isinstance(motion.basis, bases.Affine):
            c[..., :-1] *= 2 / self.width
        # Several points for each node, and the times at which any law is largest.
        nodes = max(c.shape[2:]) if isinstance(motion.basis, bases.Gridded) else 0
        grid, values = (
            motion.grid.binned(max(max(motion.grid.shape) / max(4 * nodes, 16), 1)),
            motion.law(self.times),
        )
        views = torch.arange(0, len(self.times), max(len(self.times) // 16, 1))
        missed = values.abs().amax(0) > 1.1 * values[views].abs().amax(0)
        times = self.times[torch.cat([views, values.abs().argmax(0)[missed]])]
        # Scaled down first, since a rigid motion is linear in its angle only while that is small.
        small = 1e-3 * self.width
        u = motion.displacement(times, grid, coefficients=small * c)
        scale = self.travel * self.width / (float(u.norm(dim=1).max()) or 1)
        while Warp(grid).jacobian(scale * u).min() < LEAST_JACOBIAN:
            scale *= 0.8
        return Phantom(shape, SIZE * self.width, motion.with_coefficients(scale * small * c), self.fineness)

    def scan(self, index: int) -> Scan:
        """An item's projections, with their geometry and times."""
        seed = self._generator(index, 1).initial_seed()
        return self.phantom(index).scan(
            self.geometry, self.times, noise=self.noise, photons=self.photons, seed=seed
        )

    def _generator(self, index: int, stream: int) -> torch.Generator:
        state = np.random.SeedSequence([self.seed, range(self.length)[index], stream]).generate_state(1)
        return torch.Generator().manual_seed(int(state[0]))
