"""Parts of the scan at full size, corrected as its binned copy was.

A result keeps its corrected scan and not the corrections, so they are read off the difference.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data import masks
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.io import Recording
from tomoflow.losses.noise import estimate_noise
from tomoflow.operators.resampling import between_detectors, rebinned
from tomoflow.pipeline.correction import believed_rings
from tomoflow.pipeline.large.original import blank_views, runs
from tomoflow.pipeline.survey.outliers import zingers
from tomoflow.result import Result

# The diagnostics that say that the projections were changed.
CORRECTIONS = frozenset(
    {"beam_level", "beam_fading", "beam_flicker", "beam_slope", "rings", "hardening", "blank_views"}
)
RING_WINDOW = 7  # Columns, over whose median a ring stands out.
COMPARED_VIEWS = 32  # From which the response is found.


@dataclass(frozen=True)
class Removed:
    """What is taken out of the projections."""

    smooth: Tensor
    """(view, *binned detector): the beam, and the wide rings."""
    response: Tensor
    """(3,): beam hardening, as the factors of the line integral's first three powers."""
    rings: Tensor
    """(*detector): the narrow rings."""


@dataclass(frozen=True)
class Reader:
    recording: Recording
    geometry: Geometry
    """The one that was found, with the pixels and voxels of the whole scan."""
    removed: Removed | None
    blank: Tensor
    """(view,): the views that are left out."""
    has_zingers: bool

    @classmethod
    def of(cls, recording: Recording, found: Result) -> "Reader":
        """`found` is the result of the binned scan. If that was corrected, this reads the whole scan once."""
        whole = recording.geometry
        coarse = found.scan.geometry
        factors = torch.tensor(whole.detector, dtype=torch.float64) / torch.tensor(coarse.detector)
        steps = coarse.steps / factors[:, None]
        geometry = replace(coarse, grid=whole.grid, detector=whole.detector, steps=steps)
        removed = None
        if found.diagnostics.keys() & CORRECTIONS:
            removed = _removed(recording, _in_every_process(found.scan), found.diagnostics)
        blank = found.share.everywhere(blank_views(found.scan).int()).bool()
        return cls(recording, geometry, removed, blank, "zingers" in found.diagnostics)

    def part(self, views: np.ndarray, rows: slice) -> Scan:
        """As `Recording.part`."""
        raw = self.recording.part(views, rows)
        valid = ~self.blank[views, None, None]
        if raw.mask is not None:
            valid = valid & raw.mask
        if self.has_zingers:
            valid = valid & ~zingers(raw)
        projections = raw.projections
        if self.removed is not None:
            smooth = self.removed.smooth[views]
            by_rows, by_columns = between_detectors(smooth.shape[1:], self.geometry.detector)
            added = along(smooth, [by_rows[rows], by_columns]) + self.removed.rings[rows]
            projections = projections - added - _hardening(projections, self.removed.response)
        geometry = self.geometry[views].cropped(rows, slice(None))
        return Scan(projections, geometry, raw.times, mask=valid)


def _in_every_process(scan: Scan) -> Scan:
    """All views of a binned scan, on the CPU."""
    if scan.share.is_whole:
        return scan.to("cpu")
    valid = scan.share.everywhere(scan.masked(torch.ones_like(scan.projections))).cpu()
    return Scan(scan.share.everywhere(scan.projections).cpu(), scan.geometry, scan.times, mask=valid)


def _removed(recording: Recording, corrected: Scan, diagnostics: dict[str, float]) -> Removed:
    views = corrected.geometry.views
    is_blank = blank_views(corrected)
    binned = torch.empty_like(corrected.projections)
    total = torch.zeros(recording.geometry.detector, dtype=torch.float64)
    noises = []
    for run in runs(recording, views):
        part = recording.part(run)
        binned[run] = rebinned(part, corrected.geometry[run]).projections
        total += part.projections[~is_blank[run]].sum(0)
        noises.append(estimate_noise(part.projections[0], 4))

    difference = binned - corrected.projections
    response = torch.zeros(3)
    if "hardening" in diagnostics:
        response = _response(binned, difference, corrected)
    smooth = difference - _hardening(binned, response)
    if corrected.mask is not None:
        smooth = masks.filled(smooth, corrected.mask)

    rings = torch.zeros_like(total)
    if "rings" in diagnostics:
        enlarging = between_detectors(corrected.geometry.detector, recording.geometry.detector)
        mean_view = total / int((~is_blank).sum()) - along(smooth.mean(0).double(), enlarging)
        windows = pad(mean_view, (RING_WINDOW // 2,) * 2, "replicate").unfold(-1, RING_WINDOW, 1)
        by_noise = float(np.median(noises)) ** 2 / views
        rings = believed_rings(mean_view - windows.median(-1).values, by_noise)
    return Removed(smooth, response, rings.to(smooth))


def _response(measured: Tensor, difference: Tensor, corrected: Scan) -> Tensor:
    """The cubic in the `measured` values that the `difference` holds, by least squares.

    A difference between two views is free of the rings, and one of second order along a row of the beam.
    """
    views = torch.linspace(0, len(measured) - 1, COMPARED_VIEWS).long()

    def contrasts(values: Tensor) -> Tensor:
        return values.double().diff(dim=0).diff(n=2).flatten()

    missing = 0 * measured[views]
    if corrected.mask is not None:
        missing[~corrected.mask[views]] = torch.nan
    is_valid = contrasts(missing).isfinite()
    powers = torch.stack([contrasts(measured[views] ** power) for power in (1, 2, 3)], 1)[is_valid]
    scales = powers.norm(dim=0).clamp(min=1e-300)
    return torch.linalg.pinv(powers / scales) @ contrasts(difference[views])[is_valid] / scales


def _hardening(measured: Tensor, response: Tensor) -> Tensor:
    linear, square, cube = response.tolist()
    return measured * (linear + measured * (square + measured * cube))
