"""The scan on disk, from which the fit reads levels that are finer than its copy in memory."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.io import Recording
from tomoflow.losses.noise import estimate_noise
from tomoflow.operators.resampling import between_detectors, rebinned
from tomoflow.pipeline.large import budget

PIXELS_AT_ONCE = 2**22
# The copies that a level of the fit holds at its peak.
IMAGE_COPIES = 36
SCAN_COPIES = 24


@dataclass(frozen=True)
class OnDisk:
    """An `Original` for the fit. `memory` is the budget for the whole process, in bytes."""

    recording: Recording
    binning: float
    memory: float

    @property
    def noise(self) -> float:
        return estimate_noise(self.recording.sample().projections, 4)

    def has_room_for(self, geometry: Geometry) -> bool:
        """It counts on the budget alone, so that a resumed run takes the same levels."""
        values = IMAGE_COPIES * math.prod(geometry.grid.shape)
        values += SCAN_COPIES * math.prod(geometry.projection_shape)
        in_memory = budget.needed(self.recording.geometry.binned(self.binning)) * budget.HELD_DURING_FIT
        return budget.FLOAT_BYTES * values + in_memory + budget.PROGRAM_BYTES < self.memory

    def read(self, views: Tensor, geometry: Geometry, coarse: Scan) -> Scan:
        projections = coarse.projections.new_empty(geometry.projection_shape)
        mask = torch.empty_like(projections, dtype=torch.bool)
        enlarging = between_detectors(coarse.geometry.detector, geometry.detector)
        for run in runs(self.recording, len(views)):
            part = self.recording.part(views.numpy()[run]).to(projections.device)
            removed = rebinned(part, coarse.geometry[run]).projections - coarse.projections[run]
            finer = rebinned(part, geometry[run])
            projections[run] = finer.projections - along(removed, enlarging)
            mask[run] = finer.masked(torch.ones_like(finer.projections)) > 0
        mask[blank_views(coarse)] = False
        return Scan(projections, geometry, coarse.times, mask=mask, notes=coarse.notes)


def runs(recording: Recording, views: int) -> list[np.ndarray]:
    """Divides so many views into runs that are small enough to read at once."""
    pixels = views * math.prod(recording.geometry.detector)
    return np.array_split(np.arange(views), min(math.ceil(pixels / PIXELS_AT_ONCE), views))


def blank_views(scan: Scan) -> Tensor:
    """(view,): those that are masked whole."""
    if scan.mask is None:
        return torch.zeros(len(scan.projections), dtype=torch.bool)
    return ~scan.mask.flatten(1).any(1).cpu()
