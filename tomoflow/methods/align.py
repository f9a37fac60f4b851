"""Rigid motion from view to view, by matching the projections of a jointly fitted image."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow import checks
from tomoflow.methods import _axis
from tomoflow.methods._fit import fit, plan, with_headroom
from tomoflow.methods._model import Model
from tomoflow.methods.joint import finish
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.resampling import along, gaussian, regridded
from tomoflow.result import Callback, History, Result
from tomoflow.scan import Scan

WOBBLE = math.radians(0.5)  # The rotation that the prior expects of one view.


@torch.no_grad()
def align(
    scan: Scan,
    *,
    binning: Sequence[float] | None = None,
    strength: float = 1.0,
    iterations: int = 10,
    callback: Callback = None,
) -> Result:
    """Finds a rigid motion for each view, or for each group of views that share a time.

    The motion includes that of a misplaced axis, which `diagnostics` reports as 'axis_column',
    'axis_offset' and 'axis_tilt_degrees'. The keywords are those of `joint`.
    """
    checks.positive(strength, "strength"), checks.count(iterations, "iterations")
    (roomy, motion, model), history = jitter_model(scan), History(callback)
    binning = plan(roomy, model, binning)
    found = fit(roomy, model, binning, history, "alignment")
    result = finish(roomy, found, model.motion_of(motion, found.coefficients), history, strength, iterations)

    per_view, patterns = model.laws @ found.coefficients, _axis.axis_patterns(scan.geometry)
    amounts = (patterns @ per_view[..., None])[..., 0]
    axis = amounts.mean(0)
    axis[0] = _axis.split_orbit(amounts[:, 0], scan.geometry)[0]
    return replace(
        result,
        scan=scan,
        image=regridded(result.image, roomy.grid, scan.grid),
        method="align",
        settings={"binning": binning, "strength": strength, "iterations": iterations},
        diagnostics=result.diagnostics | _axis.corrected(scan, axis)[1],
    )


def jitter_model(scan: Scan) -> tuple[Scan, Motion, Model]:
    """The scan with room for its shifts, and its rigid motion as an unknown, from a first guess."""
    motion, ndim = Motion(scan.grid, bases.Rigid(), laws.Steps(scan.times)), scan.grid.ndim
    if len(motion.law) < 2:
        raise ValueError("all views have the same time, so they cannot move apart; give each view its own time")
    model = Model.of(motion, scan)
    shifts = _first_shifts(scan)
    start = pad(model.laws.T @ shifts / model.laws.sum(0)[:, None], (0, 2 * ndim - 3))
    spreads = model.prior.spreads.clone()
    spreads[ndim:] = WOBBLE
    if ndim == 3 and not _axis.is_tall(scan.geometry):
        spreads[[0, 4, 5]] *= 1e-8
    elif ndim == 3:
        scan = with_headroom(scan, float(shifts[:, 0].abs().max()) + 0.03 * max(scan.grid.extent))
    return scan, motion, replace(model, start=start, prior=replace(model.prior, spreads=spreads))


def _first_shifts(scan: Scan) -> Tensor:
    """(view, component): the translations that put the centres of mass on an orbit, and the slices level."""
    sideways, centres = _axis.sideways(scan.geometry), _axis.centres_of_mass(scan)
    shifts = (sideways @ _axis.split_orbit(centres, scan.geometry)[1] - centres)[:, None] * sideways
    if _axis.is_tall(scan.geometry) and scan.geometry.beam == "parallel":
        shifts[:, 0] = -_lags(scan.projections.sum(-1).cpu().double()) * scan.geometry.pixel_size[0]
    return shifts


def _lags(masses: Tensor) -> Tensor:
    """By how many rows each view's mass per row, the same from every side, lags the others'."""
    rows = masses.shape[1]
    # Its slope, since the sample may run off the detector.
    spectra = torch.fft.rfft(along(masses, [gaussian(rows, rows / 128)]).diff(), 2 * rows)
    candidates = torch.arange(-(rows // 3), rows // 3 + 1)
    template = spectra[len(spectra) // 2]
    for _ in range(3):
        lags = candidates[torch.fft.irfft(spectra * template.conj())[:, candidates].argmax(1)].double()
        template = (spectra * (2j * torch.pi * torch.fft.rfftfreq(2 * rows) * lags[:, None]).exp()).mean(0)
    return lags - lags.mean()
