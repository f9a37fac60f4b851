"""Takes the scanner's faults, as the fit has found them, out of the scan at full size."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.estimation.model import axis, courses
from tomoflow.estimation.model.level import Level
from tomoflow.estimation.model.unknowns import ANGLE, ROLL, SIDEWAYS, VERTICAL, Tables, Unknowns
from tomoflow.operators.resampling import resampled


@dataclass(frozen=True)
class Correction:
    scan: Scan
    """With the stage's faults in its geometry, and the beam's and the detector's out of its projections."""
    axis: Tensor
    """Its offset, and its tilt if it can have one."""
    found: dict[str, float]
    """The size of each fault, by its name in a result's diagnostics."""


def corrected(level: Level, unknowns: Unknowns) -> Correction:
    problem = level.problem
    scan = problem.scan
    tables = unknowns.tables
    rings = _rings(level, unknowns)
    added = problem.detector.added(scan.projections, tables.beam.T, tables.response[:, 0], rings)
    geometry = scan.geometry.displaced(problem.stage.matrices(tables.stage))
    found = _of_stage(level, tables.stage) | _of_beam(level, tables) | {"rings": _rms(rings)}
    found = {name: size for name, size in found.items() if size}
    offset = tables.stage[SIDEWAYS].mean()
    tilt = tables.stage[ROLL].mean() / problem.stage.lever
    place = torch.stack([offset, tilt] if problem.stage.is_tall else [offset])
    place = place.where(place.abs() > torch.tensor([1e-4 * level.voxel, 1e-9])[: len(place)], 0)
    if "axis" in problem.faults:
        found |= axis.moved(scan.geometry, place)[1]
    return Correction(scan.replace(scan.projections - added, geometry), place, found)


def _rings(level: Level, unknowns: Unknowns) -> Tensor:
    """(*detector): the level's rings, and the finer ones that remain in the mean residual at full size."""
    shape = level.problem.scan.geometry.detector
    coarse = unknowns.tables.rings.view(-1, level.scan.geometry.detector[-1]).to(unknowns.image)
    if not coarse.any():
        return coarse.new_zeros(shape)
    as_image = Grid((1, *shape)[-2:])
    rings = resampled(coarse, as_image.divided(coarse.shape), as_image).view(shape)

    full = Level(level.problem, 1)
    image = resampled(unknowns.image, level.scan.grid, full.scan.grid)
    sharper = replace(unknowns, image=image, tables=unknowns.tables._replace(rings=rings))
    residual = full.scan.masked(full.residual(sharper))
    means = residual.mean(0)
    by_noise = float((residual - means).square().mean(0).median()) / len(residual)
    return rings + believed_rings(means, by_noise)


def believed_rings(means: Tensor, by_noise: float) -> Tensor:
    """The rings in the `means` of a residual over the views, whose variance from noise alone is `by_noise`.

    The means also hold the fine detail of a wall that is centred on the axis, so they are clipped.
    """
    deviation = 1.48 * float(means.abs().median())
    believed = max(1 - by_noise / deviation**2, 0) if deviation else 0
    return believed * means.clamp(-3 * deviation, 3 * deviation)


def _of_stage(level: Level, table: Tensor) -> dict[str, float]:
    changes = table - table.mean(1, keepdim=True)
    changes = changes.where(changes.abs() > 1e-4 * level.voxel, 0)
    degrees = (changes / level.problem.stage.lever).rad2deg()
    span_error = 0.0
    if level.problem.scan.has_guessed_angles and degrees[ANGLE].any():
        steady = level.problem.view_courses[:1]
        rest = courses.without(degrees[ANGLE], steady)
        span_error = 2 * float((degrees[ANGLE] - rest).abs().max())
        degrees[ANGLE] = rest.where(rest.abs() > 1e-6, 0)
    return {
        "span_error_degrees": span_error,
        "jitter": _rms(changes[[SIDEWAYS, VERTICAL]].norm(dim=0)),
        "roll_degrees": _rms(degrees[ROLL]),
        "angle_error_degrees": _rms(degrees[ANGLE]),
    }


def _of_beam(level: Level, tables: Tables) -> dict[str, float]:
    """In line integrals. The slow part of the beam's level is its fading, and the rest its flicker."""
    problem = level.problem
    flicker = courses.without(tables.beam[:1], problem.view_courses[: courses.POLYNOMIALS])
    slow = (tables.beam[0] - flicker[0])[problem.scan.times.argsort(stable=True)]
    integrals = torch.linspace(0, problem.detector.peak, 32)
    hardening = problem.detector.hardening(integrals, tables.response[:, 0])
    bow = hardening - integrals / integrals[-1] * hardening[-1]
    sizes = {
        "beam_fading": float(slow[-1] - slow[0]),
        "beam_flicker": _rms(flicker),
        "beam_slope": _rms(tables.beam[1:].norm(dim=0)),
        "hardening": float(bow[bow.abs().argmax()]),
    }
    return {name: size for name, size in sizes.items() if abs(size) > 1e-6 * problem.detector.peak}


def _rms(values: Tensor) -> float:
    return float(values.double().square().mean()) ** 0.5
