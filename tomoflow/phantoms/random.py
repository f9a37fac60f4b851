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
BOX_SHARE = 0.3  # Of the parts. The others are ellipsoids.
LEAST_JACOBIAN = 0.4  # A motion that squeezes the sample further is scaled down.
USUAL_ATTENUATION = 4  # Of the densest material, across the grid's whole width.
CHECKED_POINTS, CHECKED_TIMES = 16, 16  # Along an axis and in all: the fewest at which a motion is measured.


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
        centres = uniform(-0.6, 0.6, count, ndim)
        half_axes = 0.06 * 6 ** uniform(0, 1, count, ndim)  # Evenly in the logarithm, up to 0.36.
        boxes = uniform(0, 1, count) < BOX_SHARE
        values = uniform(0.1, 0.9, count)

        # The first part is the body.
        centres[0] = 0
        half_axes[0] = uniform(0.75, 1, ndim)
        boxes[0] = False
        values[0] = uniform(0.25, 0.5)

        turns = torch.linalg.qr(torch.randn(count, ndim, ndim, generator=generator)).Q
        slopes = uniform(-0.1, 0.1, count, ndim) / ndim
        return cls(centres, turns / half_axes[..., None], boxes, peak * values, peak * slopes)

    def __call__(self, points: Tensor) -> Tensor:
        flat = points.flatten(1)
        total = torch.zeros(flat.shape[1])
        for index, form in enumerate(self.forms):
            own_points = torch.addmm(-form @ self.centres[index, :, None], form, flat)
            if self.boxes[index]:
                is_inside = own_points.abs().amax(0) <= 1
            else:
                is_inside = own_points.square().sum(0) <= 1
            if index == 0:
                is_in_body = is_inside
            value = self.values[index] + self.slopes[index] @ own_points
            total = value.where(is_inside & is_in_body, total)
        return total.view(points.shape[1:])


class MovingPhantoms(Dataset[dict[str, Tensor]]):
    """A dataset of random phantoms in random motion. Each depends on `seed` and its index alone.

    An item holds the noisy "projections", the true reference "image", and the motion's "coefficients".

    Args:
        geometry: Of every scan.
        length: The number of items.
        motion: The kind of motion, whose coefficients are drawn. By default, a B-spline of 4 nodes that
            grows linearly.
        times: (view,). By default, view / views.
        travel: The largest displacement, over the grid's width. It is less where the motion would fold.
        noise: The standard deviation of Gaussian noise, over the largest projection.
        photons: For each pixel of the open beam. If given, the counts are drawn from Poisson's law.
        peak: Images run from 0 to this. By default it is 1, or with `photons` 4 over the grid's width.
        fineness: The scans are simulated so many times as finely as the geometry.
        seed: Of the whole dataset.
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
        self.geometry = geometry
        self.times = view_times(times, geometry.views)
        self.motion = motion or Motion(geometry.grid, bases.BSpline(4), laws.Linear(self.times.min()))
        self.length = checks.count(length, "length")
        self.seed = checks.count(seed, "seed", 0)
        self.travel = checks.not_negative(travel, "travel")
        self.noise = checks.not_negative(noise, "noise")
        self.photons = None if photons is None else checks.positive(photons, "photons")
        self.width = min(geometry.grid.extent[-2:])
        self.fineness = checks.count(fineness, "fineness", 2)
        if peak is None:
            peak = USUAL_ATTENUATION / self.width if photons else 1.0
        self.peak = checks.positive(peak, "peak")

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
        """The truth of the item at `index`, which can be drawn at any time and on any grid."""
        generator = self._generator(index, stream=0)
        shape = Parts.random(self.motion.grid.ndim, generator, self.peak)
        motion = self._scaled_to_travel(self._random_coefficients(generator))
        return Phantom(shape, SIZE * self.width, motion, self.fineness)

    def scan(self, index: int) -> Scan:
        """The projections of the item at `index`, with their geometry and times."""
        seed = self._generator(index, stream=1).initial_seed()
        phantom = self.phantom(index)
        return phantom.scan(self.geometry, self.times, noise=self.noise, photons=self.photons, seed=seed)

    def _random_coefficients(self, generator: torch.Generator) -> Tensor:
        """A turn or a strain moves the grid's edge about as far as a shift does."""
        motion = self.motion
        coefficients = torch.randn(motion.coefficients.shape, generator=generator)
        if isinstance(motion.basis, bases.Rigid):
            coefficients[:, motion.grid.ndim :] *= 2 / self.width
        if isinstance(motion.basis, bases.Affine):
            coefficients[..., :-1] *= 2 / self.width
        return coefficients

    def _scaled_to_travel(self, coefficients: Tensor) -> Motion:
        motion = self.motion
        nodes = max(coefficients.shape[2:]) if isinstance(motion.basis, bases.Gridded) else 0
        points = max(4 * nodes, CHECKED_POINTS)
        grid = motion.grid.binned(max(max(motion.grid.shape) / points, 1))

        # Scaled down first, since a rigid motion is linear in its angle only while that is small.
        small = 1e-3 * self.width
        displacement = motion.displacement(self._checked_times(), grid, coefficients=small * coefficients)
        largest = float(displacement.norm(dim=1).max()) or 1
        scale = self.travel * self.width / largest
        while Warp(grid).jacobian(scale * displacement).min() < LEAST_JACOBIAN:
            scale *= 0.8
        return motion.with_coefficients(scale * small * coefficients)

    def _checked_times(self) -> Tensor:
        """Evenly spread ones, and the peak of each law that those would miss by a tenth."""
        sizes = self.motion.law(self.times).abs()
        views = torch.arange(0, len(self.times), max(len(self.times) // CHECKED_TIMES, 1))
        is_missed = sizes.amax(0) > 1.1 * sizes[views].amax(0)
        return self.times[torch.cat([views, sizes.argmax(0)[is_missed]])]

    def _generator(self, index: int, stream: int) -> torch.Generator:
        position = range(self.length)[index]  # Counts a negative index from the end, and refuses one beyond.
        state = np.random.SeedSequence([self.seed, position, stream]).generate_state(1)
        return torch.Generator().manual_seed(int(state[0]))
