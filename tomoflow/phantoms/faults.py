"""Scans of a phantom as a real scanner would spoil them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import centred
from tomoflow.data.scan import Scan
from tomoflow.motion import bases
from tomoflow.phantoms.simulation import Phantom, measured

ATTENUATION = 2.0  # The largest line integral of a usual scan, whatever the phantom's unit.


@dataclass(frozen=True)
class Faults:
    """Lengths are in voxels. Intensities are shares of the open beam, and random ones standard deviations."""

    axis: float = 0.0
    """By which the axis lies toward the later columns."""
    jitter: float = 0.0
    """Sideways, from view to view."""
    angles: float = 0.0
    """The error of each angle, in degrees."""
    dimming: float = 0.0
    """By which the beam is weaker than for the flats."""
    fading: float = 0.0
    """From the first view to the last."""
    flicker: float = 0.0
    slope: float = 0.0
    """From the detector's centre to its edge, in the last view. It grows from nothing."""
    rings: float = 0.0
    """Of each pixel's gain."""
    hardening: float = 0.0
    """The share of the beam that is attenuated half as much as the rest."""
    zingers: float = 0.0
    """The share of the pixels that are hit."""

    def scan(self, phantom: Phantom, geometry: Geometry, *, noise: float = 0.0, seed: int = 0) -> Scan:
        """With the `geometry` that the scanner states, and noise as for `Phantom.scan`."""
        generator = torch.Generator().manual_seed(seed + 1)
        clean = phantom.scan(self._true_geometry(geometry, generator)).projections.double()
        unit = float(clean.max()) / ATTENUATION
        counts = self._counts(clean / unit, generator)
        return measured((-unit * counts.log()).float(), geometry, None, noise, seed)

    def _true_geometry(self, stated: Geometry, generator: torch.Generator) -> Geometry:
        """With the faults of the stage."""
        views = stated.views
        ndim = stated.grid.ndim
        across = torch.nn.functional.normalize(stated.steps[:, -1], dim=1)
        sideways = self.axis + self.jitter * _normal(generator, views, 1)
        (count,) = bases.Rigid().shape(stated.grid)
        rigid = torch.zeros(views, count, dtype=torch.float64)
        rigid[:, :ndim] = -across * sideways * min(stated.grid.voxel_size)
        rigid[:, ndim] = math.radians(self.angles) * _normal(generator, views)
        return stated.displaced(bases.Rigid().matrix(rigid))

    def _counts(self, integrals: Tensor, generator: torch.Generator) -> Tensor:
        """Over those of the open beam, with the faults of the beam and the detector."""
        views, *detector = integrals.shape
        per_view = (views, *[1] * len(detector))
        progress = torch.linspace(0, 1, views).view(per_view)
        across = centred(detector[-1], 2 / detector[-1])
        flicker = 1 + self.flicker * _normal(generator, *per_view)

        counts = (1 - self.hardening) * (-integrals).exp() + self.hardening * (-integrals / 2).exp()
        counts *= (1 - self.dimming) * (1 - self.fading * progress) * flicker
        counts *= 1 + self.slope * progress * across
        counts *= 1 + self.rings * _normal(generator, *detector)
        is_hit = torch.rand(counts.shape, generator=generator) < self.zingers
        return counts + is_hit


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
