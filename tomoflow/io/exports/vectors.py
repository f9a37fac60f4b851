"""The corrected geometry as ASTRA's vectors, with the line integrals that go with it."""

import json
from pathlib import Path

import numpy as np

from tomoflow.data.grid import Grid
from tomoflow.io.astra import to_astra
from tomoflow.io.exports.correction import Correction
from tomoflow.io.exports.images import write_stack
from tomoflow.runtime import files

COLUMNS = {2: "x y", 3: "x y z"}


def projections_path(path: Path) -> Path:
    """The line integrals that go with the table at `path`."""
    return path.with_suffix(".projections.npy")


def write_vectors(path: Path, correction: Correction) -> None:
    """Writes a line of vectors for each view, and the line integrals, not resampled, in ASTRA's order.

    The table's first two comments are JSON: ASTRA's projection geometry without its vectors, and its volume.
    """
    geometry = correction.geometry
    projection_geometry, volume_geometry = to_astra(geometry)
    vectors = projection_geometry.pop("Vectors")
    projections = correction.scan.projections
    names = ["ray" if geometry.beam == "parallel" else "source", "detector centre", "column step"]
    axes = "view, column"
    if geometry.grid.ndim == 3:
        projections = projections.transpose(0, 1)
        names.append("row step")
        axes = "row, view, column"
    header = [
        json.dumps(projection_geometry),
        json.dumps(volume_geometry),
        f"The line integrals beside this file are ({axes}).",
        f"Each line is a view: {', '.join(names)}; each as {COLUMNS[geometry.grid.ndim]}.",
    ]
    shape = tuple(projections.shape)
    with files.replacing(path) as draft:
        np.savetxt(draft, vectors, header="\n".join(header))
        write_stack(projections_path(path), projections, shape, Grid(shape[-2:]))
