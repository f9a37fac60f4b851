"""Measures how the time and the memory of the command grow with the views and the voxels."""

import contextlib
import io
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from tomoflow import Geometry, Motion, cli, phantoms
from tomoflow.io.formats.arrays import write_arrays
from tomoflow.motion import bases, laws

from footprint import in_new_process, peak
from timing import timed

HEAD_SIZE = 0.75  # As a share of the grid's side.
SOURCE_DISTANCE = 6  # In sides of the grid.
SHIFT = 0.01  # Along y by the end of the scan, as a share of the side.


def measure_command(line: str) -> str:
    """Runs a `tomoflow` command line, and formats its time and peak memory. Call it in a new process."""
    with contextlib.redirect_stdout(io.StringIO()):
        status, seconds = timed(cli.main, [*line.split(), "--quiet", "--force"])
    assert status == 0
    return f"{seconds:.0f} s, {peak() / 1e9:.2f} GB at the peak"


def head_phantom(size: int) -> phantoms.Ellipsoids:
    """Returns the 3D head for a grid with `size` voxels a side."""
    return phantoms.Ellipsoids.head(HEAD_SIZE * size, ndim=3)


def write_squeezed_scan(size: int, views: int, folder: Path) -> str:
    """Writes exact, noisy projections of a head that is squeezed and sheared, to scan.npy in `folder`.

    Returns the arguments with which the command reads them.
    """
    angles = torch.arange(views) * 2 * math.pi / views
    distance = SOURCE_DISTANCE * size
    geometry = Geometry.cone(
        angles, (size,) * 3, size, source_distance=float(distance), detector_distance=0.0
    )
    # A row for each of z, y and x: the displacement's gradient, and then the translation.
    affine = [
        [0.08, 0, 0, 0],
        [0, -0.04, 0.03, SHIFT * size],
        [0, 0.03, -0.03, 0],
    ]
    motion = Motion(geometry.grid, bases.Affine(), laws.Linear(), torch.tensor([affine]))
    scan = head_phantom(size).scan(geometry, motion, noise=0.002)
    np.save(folder / "scan.npy", scan.projections.numpy())
    return f"{folder}/scan.npy --angle-range 360 --source-distance {distance} --detector-distance 0"


def growth(folder: Path) -> None:
    """Measures `joint` and `tv` at a usual size, with ten times the views, and with ten times the voxels."""
    for size, views in ((128, 150), (128, 1500), (405, 150)):
        phantom, geometry = phantoms.shepp_drift(size, views)
        scan = replace(phantom, fineness=2).scan(geometry, noise=0.01)
        write_arrays(
            folder / "scan.npz", projections=scan.projections, angles=geometry.angles, shape=scan.grid.shape
        )
        line = f"reconstruct {folder}/scan.npz --basis mesh --nodes 3 --out {folder}/r.h5"
        print(f"joint, {size}² from {views} views:", in_new_process(measure_command, line), flush=True)
    for size, views in ((64, 100), (64, 1000), (138, 100)):
        scan_arguments = write_squeezed_scan(size, views, folder)
        middle_column = (size - 1) / 2
        line = f"reconstruct {scan_arguments} --method tv --iterations 5"
        line += f" --axis-column {middle_column} --out {folder}/r.h5"
        print(f"tv, {size}³ from {views} views:", in_new_process(measure_command, line), flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        growth(Path(folder))


if __name__ == "__main__":
    main()
