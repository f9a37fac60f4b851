"""Corrected projections as a stack of images, with a list of their angles beside it."""

from pathlib import Path

import numpy as np
import torch

from tomoflow.data.grid import Grid
from tomoflow.io.exports.ideal import IdealScan
from tomoflow.io.exports.images import write_stack
from tomoflow.runtime import files


def angles_path(path: Path) -> Path:
    """The list of angles that goes with the stack at `path`."""
    return path.with_suffix(".angles.txt")


def write_projections(path: Path, ideal: IdealScan) -> None:
    """Writes line integrals, (view, row, column) or one sinogram, and their angles in degrees."""
    geometry = ideal.geometry
    shape = geometry.projection_shape
    images = ideal.projections()
    if geometry.grid.ndim == 2:
        images = iter([torch.stack(list(images))])
    pixel_size = (geometry.pixel_size[0], geometry.pixel_size[-1])
    with files.replacing(angles_path(path)) as draft:
        np.savetxt(draft, geometry.angles.rad2deg().numpy(), fmt="%.6f", header=_header(ideal))
        write_stack(path, images, shape, Grid(shape[-2:], pixel_size))


def _header(ideal: IdealScan) -> str:
    """The rest of the geometry, under the names that a `Setup` gives it."""
    geometry = ideal.geometry
    lines = [f"beam: {geometry.beam}"]
    lines.append("pixel_size: " + " ".join(f"{size:.9g}" for size in geometry.pixel_size))
    if ideal.source_distance is not None:
        lines.append(f"source_distance: {ideal.source_distance:.9g}")
        lines.append(f"detector_distance: {ideal.detector_distance:.9g}")
    lines.append("degrees")
    return "\n".join(lines)
