"""How much of a small scan no still image can explain."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.estimation.model import axis
from tomoflow.estimation.model.mirror import mirror_column
from tomoflow.operators import Projector
from tomoflow.solvers.conjugate_gradients import conjugate_gradients

ITERATIONS = 12
AXIS_STEPS = 3
SETTLED_AXIS = 0.05  # Pixels.
BLUR = 1.0  # Pixels. Finer detail shows how voxels differ from the sample.
ROOM = 1.5  # The grid reaches so far beyond the detector, if the sample does.


@torch.no_grad()
def misfit(scan: Scan) -> float:
    """The residual of the best still image over the projections, both filtered. From 0 to 1.

    The axis may be anywhere across the detector.
    """
    scan = _on_wide_grid(scan, is_whole=True)
    is_whole = bool(axis.centres_of_mass(scan).any())
    column = axis_column(scan)
    offset = 0.0 if column is None else float(axis.axis_at(scan.geometry, column, 0)[0])
    pixel = float(axis.axis_shadow(scan.geometry)[1].mean())
    rows = _row_filter(scan.geometry.detector[-1]).to(scan.projections)
    # A misplaced axis shifts the rows, and so adds their slope to them.
    measured = torch.stack([scan.projections, torch.gradient(scan.projections, dim=-1)[0]]) @ rows.T
    for _ in range(AXIS_STEPS):
        moved, _ = axis.corrected(scan, torch.tensor([offset], dtype=torch.float64))
        residual, of_shift = _unexplained(_on_wide_grid(moved, is_whole), measured, rows)
        shift = -float((residual * of_shift).sum() / of_shift.square().sum().clamp(min=1e-30))
        if abs(shift) < SETTLED_AXIS:
            break
        offset += max(min(shift, 2 * BLUR), -2 * BLUR) * pixel
    return float(residual.norm() / measured[0].norm().clamp(min=1e-30))


def axis_column(scan: Scan) -> float | None:
    """About where the axis is: from the views' centres of mass, or else from opposite rays, if any."""
    scan = _on_wide_grid(scan, is_whole=True)
    centres = axis.centres_of_mass(scan)
    if not centres.any():
        return mirror_column(scan)
    nominal, pixel = (float(values.mean()) for values in axis.axis_shadow(scan.geometry))
    column = nominal + axis.split_orbit(centres, scan.geometry)[0] / pixel
    return column if 0 <= column <= scan.geometry.detector[-1] - 1 else None


def _row_filter(columns: int) -> Tensor:
    """(frequency, column): a cosine transform, weighted by the root of FBP's ramp and by a blur.

    The ramp speeds the solver up. It also drops each row's level, which the beam may change.
    """
    frequencies = math.pi * torch.arange(columns, dtype=torch.float64)[:, None] / columns
    cosines = torch.cos(frequencies * (torch.arange(columns) + 0.5))
    return cosines * frequencies.sqrt() * torch.exp(-((BLUR * frequencies) ** 2) / 2)


def _on_wide_grid(scan: Scan, is_whole: bool) -> Scan:
    """With a voxel for each pixel, out to the detector's farther end and beyond."""
    geometry = scan.geometry
    column, pixel = (float(values.mean()) for values in axis.axis_shadow(geometry))
    reach = max(column + 0.5, geometry.detector[-1] - 0.5 - column)
    if not is_whole:
        reach *= ROOM
    if geometry.beam != "parallel":
        reach = min(reach, axis.widest_reach(geometry) / pixel)
    size = max(int(2 * reach), 1)
    grid = Grid((*scan.grid.shape[:-2], size, size), (*scan.grid.voxel_size[:-2], pixel, pixel))
    return scan.replace(geometry=replace(geometry, grid=grid))


def _unexplained(scan: Scan, filtered: Tensor, rows: Tensor) -> Tensor:
    """What least squares leaves of each of a batch of `filtered` projections."""
    projector = Projector(scan.geometry)

    def forward(images: Tensor) -> Tensor:
        return projector(images) @ rows.T

    def backward(values: Tensor) -> Tensor:
        return projector.T(values @ rows)

    def normal(images: Tensor) -> Tensor:
        return backward(forward(images))

    images = conjugate_gradients(normal, backward(filtered), torch.clone, ITERATIONS, 0, batched=True)
    return filtered - forward(images)
