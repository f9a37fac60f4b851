"""Measures large scans through the command: a 512³ cone beam within a budget, and growth with the work."""

import argparse
import contextlib
import io
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import tomoflow
from tomoflow import Geometry, Motion, cli, methods, phantoms
from tomoflow.io.formats.arrays import write_arrays
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.operators.resampling import binned, resampled
from tomoflow.pipeline import slabs

from footprint import in_new_process, peak
from timing import timed

HEAD_SIZE = 0.75  # As a share of the grid's side.
SOURCE_DISTANCE = 6  # In sides of the grid.
SHIFT = 0.01  # Along y by the end of the scan, as a share of the side.
COMPARED_SIZE = 64  # Images are binned to this side before they are compared with the truth.
UNCORRECTED_SIZE = 128  # The side at which the image that ignores the motion is reconstructed.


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


def budget(size: int, views: int, memory: str, model: str, folder: Path) -> None:
    """Reconstructs within a memory budget, and compares the image with one made in memory and the truth."""
    scan_arguments = write_squeezed_scan(size, views, folder)
    line = f"reconstruct {scan_arguments} {model} --memory {memory} --out {folder}/r.h5"
    print(f"{size}³ from {views} views:", in_new_process(measure_command, line), flush=True)

    result = tomoflow.load(folder / "r.h5")
    setup = tomoflow.Setup(angle_range=360, source_distance=SOURCE_DISTANCE * size, detector_distance=0)
    scan = tomoflow.read(folder / "scan.npy", setup)
    # The result holds the fitted geometry on a binned detector. This puts it on the full one.
    fitted = result.scan.geometry
    geometry = replace(
        fitted, detector=scan.geometry.detector, steps=fitted.steps * fitted.detector[0] / size
    )
    in_memory = methods.fbp(scan.replace(geometry=geometry), result.motion, filter=slabs.FILTER).image
    difference = relative_error(result.image, in_memory)
    print(f"{result.motion}; off the image in memory by {difference:.1e}", flush=True)

    coarse = scan.grid.binned(size / COMPARED_SIZE)
    truth = head_phantom(size).frame(coarse)
    error = relative_error(resampled(result.image, scan.grid, coarse), truth)
    binning = size / UNCORRECTED_SIZE
    uncorrected = methods.fbp(binned(scan, binning)).image
    uncorrected_error = relative_error(resampled(uncorrected, scan.grid.binned(binning), coarse), truth)
    print(
        f"error, binned to {COMPARED_SIZE}³: {error:.3f}, and {uncorrected_error:.3f} with the motion ignored"
    )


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("budget", "growth"))
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--views", type=int, default=120)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument(
        "--model", default="--basis affine --iterations 2", help="further flags of the command"
    )
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if flags.part == "budget":
            budget(flags.size, flags.views, flags.memory, flags.model, Path(folder))
        else:
            growth(Path(folder))


if __name__ == "__main__":
    main()
