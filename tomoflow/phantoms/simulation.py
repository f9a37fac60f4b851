"""Images and scans of analytic objects."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.motion import Motion
from tomoflow.operators import Projector, Warp
from tomoflow.phantoms.shapes import Shape
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


@dataclass(frozen=True)
class Phantom:
    """A shape that spans `size` (a length), and how it moves.

    Its images and scans are made `fineness` times as finely as asked and then averaged, so that they
    do not share the discretisation of the method that they test.
    """

    shape: Shape
    size: float
    motion: Motion | None = None
    fineness: int = 3

    @torch.no_grad()
    def frame(self, grid: Grid, time: float = 0.0) -> Tensor:
        """The true object at a time."""
        fine = grid.binned(1 / self.fineness)
        if self.motion is None:
            return averaged(self._render(fine), grid.ndim, self.fineness)
        displacement = self.motion.displacement(time, fine).float()
        density = Warp(fine).jacobian(displacement) if self.motion.conserve_mass else 1
        return averaged(self._render(fine, displacement) * density, grid.ndim, self.fineness)

    @torch.no_grad()
    def scan(
        self,
        geometry: Geometry,
        times: Array | None = None,
        *,
        noise: float = 0.0,
        photons: float | None = None,
        seed: int = 0,
    ) -> Scan:
        """Its projections, with Gaussian noise of `noise` times their largest value.

        With `photons` per pixel of the open beam, the counts are drawn from Poisson's law first.
        """
        fine = geometry.binned(1 / checks.count(self.fineness, "fineness"))
        projections = Projector(fine, self.motion, times)(self._render(fine.grid))
        return measured(
            averaged(projections, len(fine.detector), self.fineness), geometry, times, noise, seed, photons
        )

    def _render(self, grid: Grid, displacement: Tensor | float = 0.0) -> Tensor:
        return self.shape((grid.points().float() + displacement) / (self.size / 2))


def averaged(values: Tensor, axes: int, fineness: int) -> Tensor:
    """The mean of each block of `fineness` samples along the last `axes`."""
    for axis in range(-axes, 0):
        values = values.unflatten(axis, (-1, fineness)).mean(axis)
    return values


def measured(
    clean: Tensor,
    geometry: Geometry,
    times: Array | None,
    noise: float,
    seed: int,
    photons: float | None = None,
) -> Scan:
    if not noise >= 0:
        raise ValueError(f"noise must be zero or positive, but is {noise}")
    generator, spread = torch.Generator().manual_seed(seed), noise * clean.max()
    if photons is not None:
        counts = torch.poisson(checks.positive(photons, "photons") * (-clean.double()).exp(), generator)
        clean = (photons / counts.clamp(min=0.5)).log().to(clean)  # No count at all would be infinite.
    return Scan(clean + spread * torch.randn(clean.shape, generator=generator), geometry, times)
