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
    """A shape, and how it moves.

    Args:
        shape: A function that gives the attenuation at points (component, ...), which run from −1 to 1.
        size: The length that the shape spans.
        motion: How it moves, or None if it is still.
        fineness: Frames and scans are made so many times as finely as asked, and then averaged. So they do
            not share the discretisation of the method that they test.
    """

    shape: Shape
    size: float
    motion: Motion | None = None
    fineness: int = 3

    @torch.no_grad()
    def frame(self, grid: Grid, time: float = 0.0) -> Tensor:
        """The true image on `grid`, as the object is at `time`."""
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
        """The phantom's projections.

        Args:
            geometry: Where the rays run.
            times: (view,). By default, view / views.
            noise: The standard deviation of Gaussian noise, over the largest projection.
            photons: For each pixel of the open beam. If given, the counts are drawn from Poisson's law first.
            seed: Of the noise.
        """
        fine = geometry.binned(1 / checks.count(self.fineness, "fineness"))
        projections = Projector(fine, self.motion, times)(self._render(fine.grid))
        clean = averaged(projections, len(fine.detector), self.fineness)
        return measured(clean, geometry, times, noise, seed, photons)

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
    """The scan of `clean` projections, with noise as `Phantom.scan` describes it."""
    if not noise >= 0:
        raise ValueError(f"noise must be zero or positive, but is {noise}")
    generator = torch.Generator().manual_seed(seed)
    spread = noise * clean.max()
    if photons is not None:
        counts = torch.poisson(checks.positive(photons, "photons") * (-clean.double()).exp(), generator)
        clean = (photons / counts.clamp(min=0.5)).log().to(clean)  # No count at all would be infinite.
    return Scan(clean + spread * torch.randn(clean.shape, generator=generator), geometry, times)
