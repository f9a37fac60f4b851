"""One picture of a result: uncorrected beside corrected, the motion, and the residual."""

import os
import textwrap
import warnings
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from tomoflow import methods
from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import FEWEST_ROWS
from tomoflow.report.motion import draw_motion
from tomoflow.result import Registration, Result, SequenceResult
from tomoflow.result.large import reduced
from tomoflow.runtime import files

MOST_VOXELS = 2**24  # A larger volume is binned for its picture.


def draw(result: Result, path: str | os.PathLike[str] | None = None, *, scan: Scan | None = None) -> Figure:
    """Draws a result, and saves it if given a path. `scan` is the one before the axis was corrected."""
    result = reduced(result, MOST_VOXELS)
    grid, sequence = result.grid, isinstance(result, SequenceResult)
    time = float(result.times.median() if sequence else result.times.min())  # A flow's ends are its worst.
    name = f"{'Corrected' if result.motion or result.diagnostics else 'Result'} ({result.method})"
    name += f" at t = {time:.3g}" * sequence
    if isinstance(result, Registration):
        label, before, name, time = "Fixed", result.fixed, "Moving, registered", 1
    else:
        label, before = uncorrected(result, scan)
    corrected = result.frame(time).detach()
    # In 3D: the slice that holds most, and the upright plane through the most of that slice.
    z = fullest_slice(corrected)
    planes: list[tuple[str, Any, tuple[int, int]]] = [
        (f", z = {z}", z, (1, 2)) if grid.ndim == 3 else ("", ..., (0, 1))
    ]
    if grid.ndim == 3 and grid.shape[0] >= FEWEST_ROWS:
        y = _centroid(corrected[z].square().sum(1))
        planes.append((f", y = {y}", (slice(None), y), (0, 2)))

    figure = Figure(figsize=(5.2 * (len(planes) + 1), 10.4), layout="constrained")
    panels = figure.subplots(2, len(planes) + 1)
    image_panels, (motion_panel, residual_panel) = (
        (panels[:1], panels[1]) if len(planes) == 1 else (panels[:, :2], panels[:, 2])
    )
    high = float(np.percentile(corrected[planes[0][1]].cpu(), 99.9)) or 1.0
    for row, (where, cut, axes) in zip(image_panels, planes, strict=True):
        height, width = (grid.extent[axis] / 2 for axis in axes)
        for panel, title, image in zip(row, (label, name), (before, corrected), strict=True):
            shown = panel.imshow(
                image[cut].numpy(force=True),
                "gray",
                vmin=0,
                vmax=abs(high),
                extent=(-width, width, height, -height),
            )
            panel.set(title=title + where, xlabel="x", ylabel="zyx"[-grid.ndim :][axes[0]])
        figure.colorbar(shown, ax=row[1], shrink=0.7, label="attenuation")
    draw_motion(motion_panel, result, z)
    draw_residual(residual_panel, result, z)
    if lines := [*result.verdict.splitlines(), *result.notes]:
        text = "\n".join(textwrap.fill(line, 70 * len(panels[0]), subsequent_indent="    ") for line in lines)
        figure.supxlabel(text, x=0.01, ha="left", fontsize=9, parse_math=False)
        figure.set_figheight(figure.get_figheight() + 0.15 * text.count("\n"))
    if path is not None:
        with files.replacing(path) as draft:
            figure.savefig(draft, dpi=110)
    return figure


@torch.no_grad()
def uncorrected(result: Result, scan: Scan | None) -> tuple[str, Tensor]:
    """What the user would have had: FBP, or SART where the views do not suit it."""
    scan = scan if scan is not None and scan.grid == result.grid else result.scan
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return "Uncorrected (fbp)", methods.fbp(scan, filter="hann").image
    except (UserWarning, ValueError):
        return "Uncorrected (sart)", methods.sart(scan, iterations=1, relaxation=1, subsets=16).image


def fullest_slice(image: Tensor) -> int:
    return int(image.square().sum((1, 2)).argmax()) if image.ndim == 3 else 0


def _centroid(weights: Tensor) -> int:
    return int((weights.cumsum(0) < weights.sum() / 2).sum())


def draw_residual(panel: Axes, result: Result, z: int) -> None:
    """In the projections, or as an image where the result has one."""
    values = result.residual if result.difference is None else result.difference
    sinogram = result.difference is None and not isinstance(result, Registration)
    title = "Residual" if result.difference is None else "Unexplained"
    if sinogram and values.ndim == 3:
        row = round((z + 0.5) * values.shape[1] / result.image.shape[0] - 0.5)
        values, title = values[:, row], f"{title}, row {row}"
    elif values.ndim == 3:
        z = z if result.difference is None else int(values.square().sum((1, 2)).argmax())
        values, title = values[z], f"{title}, z = {z}"
    limit = float(np.percentile(values.abs().cpu(), 99.5)) or 1.0
    shown = panel.imshow(
        values.numpy(force=True),
        "RdBu_r",
        vmin=-limit,
        vmax=limit,
        aspect="auto" if sinogram else None,
        interpolation="nearest",
    )
    title += f" ({result.relative_residual:.1%} of the data in all)"
    panel.set(title=title, xlabel="column", ylabel="view" if sinogram else "row")
    panel.figure.colorbar(shown, ax=panel, shrink=0.7)
