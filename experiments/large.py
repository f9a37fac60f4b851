"""Measures large scans through the command: a 512³ cone beam within a budget, and growth with the work."""

import argparse
import contextlib
import io
import math
import tempfile
import time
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


def command(line: str) -> str:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main([*line.split(), "--quiet", "--force"]) == 0
    return f"{time.perf_counter() - start:.0f} s, {peak() / 1e9:.2f} GB at the peak"


def squeezed(size: int, views: int, folder: Path) -> tuple[str, phantoms.Ellipsoids]:
    """Writes exact, noisy projections of a head that is squeezed and sheared. Returns how to read them."""
    angles = torch.arange(views) * 2 * math.pi / views
    head = phantoms.Ellipsoids.head(0.75 * size, 3)
    geometry = Geometry.cone(angles, (size,) * 3, size, source_distance=6.0 * size, detector_distance=0.0)
    strain = torch.tensor([[[0.08, 0, 0, 0], [0, -0.04, 0.03, 0.01 * size], [0, 0.03, -0.03, 0]]])
    motion = Motion(geometry.grid, bases.Affine(), laws.Linear(), strain)
    np.save(folder / "scan.npy", head.scan(geometry, motion, noise=0.002).projections.numpy())
    return f"{folder}/scan.npy --angle-range 360 --source-distance {6 * size} --detector-distance 0", head


def budget(size: int, views: int, memory: str, model: str, folder: Path) -> None:
    scan, head = squeezed(size, views, folder)
    print(
        f"{size}³ from {views} views:",
        in_new_process(command, f"reconstruct {scan} {model} --memory {memory} --out {folder}/r.h5"),
        flush=True,
    )
    result = tomoflow.load(folder / "r.h5")
    whole = tomoflow.read(
        folder / "scan.npy", tomoflow.Setup(angle_range=360, source_distance=6 * size, detector_distance=0)
    )
    found = replace(
        result.scan.geometry,
        detector=whole.geometry.detector,
        steps=result.scan.geometry.steps * result.scan.geometry.detector[0] / size,
    )
    at_once = methods.fbp(whole.but(geometry=found), result.motion, filter=slabs.FILTER).image
    print(
        f"{result.motion}; off the image in memory by {relative_error(result.image, at_once):.1e}",
        flush=True,
    )

    coarse = whole.grid.binned(size / 64)
    ignored = methods.fbp(binned(whole, size / 128)).image
    images = (
        resampled(result.image, whole.grid, coarse),
        resampled(ignored, whole.grid.binned(size / 128), coarse),
    )
    errors = (relative_error(image, head.frame(coarse)) for image in images)
    print("error, binned to 64³: {:.3f}, and {:.3f} with the motion ignored".format(*errors))


def growth(folder: Path) -> None:
    """The usual size, ten times the views, and ten times the voxels."""
    for size, views in ((128, 150), (128, 1500), (405, 150)):
        phantom, geometry = phantoms.shepp_drift(size, views)
        scan = replace(phantom, fineness=2).scan(geometry, noise=0.01)
        write_arrays(
            folder / "scan.npz", projections=scan.projections, angles=geometry.angles, shape=scan.grid.shape
        )
        line = f"reconstruct {folder}/scan.npz --basis mesh --nodes 3 --out {folder}/r.h5"
        print(f"joint, {size}² from {views} views:", in_new_process(command, line), flush=True)
    for size, views in ((64, 100), (64, 1000), (138, 100)):
        line = f"reconstruct {squeezed(size, views, folder)[0]} --method tv --iterations 5"
        line += f" --axis-column {(size - 1) / 2} --out {folder}/r.h5"
        print(f"tv, {size}³ from {views} views:", in_new_process(command, line), flush=True)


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
