"""Motion-corrected SART, with the motion from volume correlation (De Schryver et al., 2017)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomoflow.data.grid import cropped
from tomoflow.data.scan import Scan
from tomoflow.losses.model import Model
from tomoflow.methods.matching.acquisitions import acquisitions, seen
from tomoflow.methods.matching.registration import register, splines
from tomoflow.methods.motion_art.coarse_to_fine import plan, with_headroom
from tomoflow.methods.motion_art.joint import joint
from tomoflow.methods.still.sart import sart
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators import Warp
from tomoflow.operators.strain import fold_notes
from tomoflow.result import Callback, Registration, Result
from tomoflow.runtime import checks

HEADROOM = 0.12  # Of the grid's height, above and below a sample that is cut off.
VIEWS_PER_SUBSET = 4
POINTS_PER_NODE = 4
POOR_MATCH = 0.8  # A correlation below this is worth a note.


@torch.no_grad()
def dvc_sart(
    scan: Scan,
    *,
    reference_time: float | None = None,
    spacing: float | None = None,
    chain: bool = True,
    repeats: int | None = None,
    refine: bool = False,
    iterations: int = 3,
    callback: Callback = None,
) -> Result:
    """Reconstructs parts of the scan, registers them, and corrects SART by the motion between them.

    The parts are the rotations, or of a single rotation the first and last short scan. With `chain`, the
    motion is linear from each part to the next. Otherwise it is linear between the first and the one with the
    best NCC ratio, and later views are left out. The image is at `reference_time`, or else the views' mean.

    `spacing` is as in `register`. Each of `repeats` corrects the parts and registers them again: by default
    once for a single rotation, and else never. `refine` ends with `joint`. `iterations` are SART's sweeps.
    """
    scan.require_whole("dvc_sart")
    (parts, single), iterations = acquisitions(scan), checks.count(iterations, "iterations")
    repeats = int(single) if repeats is None else checks.count(repeats, "repeats", 0)
    if reference_time is not None:
        reference_time = float(checks.as_precise(reference_time, "reference_time"))
    whole = with_headroom(scan, HEADROOM * scan.grid.extent[0])
    series = _Series(whole, splines(whole.grid, spacing), callback)

    matches = series.match(parts, None)
    if not chain and len(parts) > 2:
        best = max(range(len(matches)), key=lambda index: matches[index].ratio)
        parts, matches, views = [parts[0], parts[best + 1]], [matches[best]], torch.cat(parts[: best + 2])
        scan, whole = scan[views], whole[views]
    for _ in range(repeats):
        matches = series.match(parts, series.course(parts, matches))
    time = float(scan.times.mean()) if reference_time is None else reference_time
    motion = series.course(parts, matches).about(time)

    if refine:
        result = joint(whole, motion, binning=plan(whole, Model.of(motion, whole))[-1:], callback=callback)
    else:
        result = sart(whole, motion, iterations=iterations, callback=callback)
        result = replace(result, notes=(*result.notes, *fold_notes(motion, scan.times)))
    worst, notes = min(match.correlation for match in matches), []
    if worst < POOR_MATCH:
        notes.append(
            f"two parts correlate by only {worst:.2f} once registered, so the motion may be wrong; try joint"
        )
    settings = {
        "reference_time": time,
        "spacing": spacing,
        "chain": chain,
        "repeats": repeats,
        "refine": refine,
    }
    last = float(series.time(parts[-1]))
    return replace(
        result,
        scan=scan,
        image=cropped(result.image, scan.grid.shape),
        extended=None if whole.grid == scan.grid else result.image,
        method="dvc_sart",
        converged=all(match.converged for match in matches),
        settings={**settings, "iterations": iterations},
        diagnostics={
            **result.diagnostics,
            "ncc": worst,
            "ncc_ratio": matches[-1].ratio,
            "last_registered_time": last,
        },
        notes=(*result.notes, *notes),
    )


@dataclass(frozen=True)
class _Match:
    """Of a part with the first one. It keeps no image."""

    coefficients: Tensor
    correlation: float
    ratio: float
    converged: bool

    @classmethod
    def of(cls, found: Registration) -> "_Match":
        return cls(
            found.motion.coefficients[0],
            found.diagnostics["ncc"],
            found.diagnostics["ncc_ratio"],
            found.converged,
        )


@dataclass(frozen=True)
class _Course:
    """A motion from the first of some times, which is linear between them and goes on beyond."""

    motion: Motion
    basis: bases.Gridded
    times: Tensor

    def about(self, time: float) -> Motion:
        """The same motion, counted from the state at another time."""
        motion, grid = self.motion, self.motion.grid
        cell = min(size / nodes for size, nodes in zip(grid.shape, self.basis.counts(grid), strict=True))
        coarse = grid.binned(max(cell / POINTS_PER_NODE, 1))
        warp = Warp(coarse)
        fields = warp.compose(
            warp.inverse(motion.displacement(time, coarse)), motion.displacement(self.times, coarse)
        )
        fields = self.basis.fitted(fields, grid, coarse)
        if len(fields) == 2:  # Equation 1.
            return Motion(
                grid, self.basis, laws.Linear(time), fields.diff(dim=0) / self.times.diff().to(fields)
            )
        law = _polyline(self.times)
        return Motion(grid, self.basis, law, fields - torch.tensordot(law(time).to(fields), fields, 1))


@dataclass(frozen=True)
class _Series:
    scan: Scan
    basis: bases.Gridded
    callback: Callback

    def time(self, views: Tensor) -> Tensor:
        return self.scan.times[views].mean()

    def match(self, parts: Sequence[Tensor], course: _Course | None) -> list[_Match]:
        """Registers each part to the first, starting from where its neighbour ended."""
        grid, mask = self.scan.grid, seen(self.scan.geometry[parts[0]])
        first, start = self._image(parts[0], course), Motion(grid, self.basis, laws.Linear())
        matches = []
        for views in parts[1:]:
            image = self._image(views, course)
            found = register(image, first, start, mask=mask, moving_mask=mask, callback=self.callback)
            start = found.motion
            matches.append(_Match.of(found))
        return matches

    def course(self, parts: Sequence[Tensor], matches: Sequence[_Match]) -> _Course:
        times = torch.stack([self.time(views) for views in parts])
        fields = torch.stack([0 * matches[0].coefficients, *(match.coefficients for match in matches)])
        return _Course(Motion(self.scan.grid, self.basis, _polyline(times), fields), self.basis, times)

    def _image(self, views: Tensor, course: _Course | None) -> Tensor:
        """Of a part, at its mean time. Many small steps weigh its views evenly."""
        motion = course.about(float(self.time(views))) if course else None
        subsets = max(len(views) // VIEWS_PER_SUBSET, 1)
        return sart(
            self.scan[views], motion, iterations=2, relaxation=0.5, subsets=subsets, callback=self.callback
        ).image


def _polyline(times: Tensor) -> laws.Samples:
    """One function for each time, linear between them. The outer pieces run on for twice their length."""
    times, hats = (
        torch.cat([3 * x[:1] - 2 * x[1:2], x, 3 * x[-1:] - 2 * x[-2:-1]])
        for x in (times, torch.eye(len(times)).double())
    )
    return laws.Samples(times, hats)
