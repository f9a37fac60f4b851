"""Scans of a phantom as a real scanner would spoil them."""

import math
from dataclasses import dataclass

import torch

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
        views, ndim = geometry.views, geometry.grid.ndim

        def random(*shape: int) -> torch.Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        across = torch.nn.functional.normalize(geometry.steps[:, -1], dim=1)
        rigid = torch.zeros(views, 3 * ndim - 3, dtype=torch.float64)
        rigid[:, :ndim] = (
            -across * (self.axis + self.jitter * random(views, 1)) * min(geometry.grid.voxel_size)
        )
        rigid[:, ndim] = math.radians(self.angles) * random(views)
        clean = phantom.scan(geometry.displaced(bases.Rigid().matrix(rigid))).projections.double()

        unit = float(clean.max()) / ATTENUATION
        counts = (1 - self.hardening) * (-clean / unit).exp() + self.hardening * (-clean / unit / 2).exp()
        per_view = (views, *[1] * (ndim - 1))
        progress = torch.linspace(0, 1, views).view(per_view)
        columns = geometry.detector[-1]
        counts *= (1 - self.dimming) * (1 - self.fading * progress) * (1 + self.flicker * random(*per_view))
        counts *= 1 + self.slope * progress * centred(columns, 2 / columns)
        counts *= 1 + self.rings * random(*geometry.detector)
        counts += torch.rand(counts.shape, generator=generator) < self.zingers
        return measured((-unit * counts.log()).float(), geometry, None, noise, seed)
