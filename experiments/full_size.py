"""Runs the command with no hints on a 512³ cone-beam scan within a budget of memory, beside its still twin.

The sample deforms by two voxels, and the scanner has faults. It scores some slices, and draws one.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import cast

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import tomoflow
from tomoflow import Geometry, Result, phantoms
from tomoflow.io import open_scan
from tomoflow.methods.compensation.fbp import Plan
from tomoflow.phantoms.faults import Faults
from tomoflow.pipeline.large.backprojected import FILTER, Backprojected
from tomoflow.pipeline.large.reading import Reader
from tomoflow.result import large

from footprint import in_new_process
from grains import PACK_RADIUS, Grains
from large import measure_command

FAULTS = Faults(axis=3.3, fading=0.05, flicker=0.01, rings=0.005, hardening=0.1, zingers=1e-5)
NOISE = 0.005  # Over the largest line integral.
SOURCE_DISTANCE = 4  # In sides of the grid.
COMPARED_HEIGHTS = (0.22, 0.36, 0.5, 0.64, 0.78)  # As shares of the side.
DRAWN_WIDTH = 120  # Voxels.


def reconstructed(name: str, grains: Grains, geometry: Geometry, flags: argparse.Namespace) -> Result:
    """Writes the scan and runs the command on it, unless the folder holds their files already."""
    scan_file = flags.folder / f"{name}.npy"
    out = flags.folder / f"{name}.h5"
    if not scan_file.exists():
        scan = FAULTS.scan(cast(phantoms.Phantom, grains), geometry, noise=NOISE)
        np.save(scan_file, scan.projections.numpy())
    if not out.exists():
        line = f"reconstruct {scan_file} --angle-range 360 --source-distance {SOURCE_DISTANCE * flags.size}"
        line += f" --detector-distance 0 --memory {flags.memory} --out {out}"
        print(f"{name}:", in_new_process(measure_command, line), flush=True)
    result = tomoflow.load(out)
    print(result.verdict, *result.notes, sep="\n", flush=True)
    return result


def frame_slices(result: Result, indices: list[int]) -> Tensor:
    """At the time 0.5."""
    slices = (one for slab in large.slabs(result, 0.5) for one in slab)
    return torch.stack([one.clone() for index, one in enumerate(slices) if index in indices])


def uncorrected_slices(result: Result, flags: argparse.Namespace, indices: list[int]) -> Tensor:
    """With the scanner's faults corrected as in the result, and the motion ignored."""
    setup = tomoflow.Setup(angle_range=360, source_distance=SOURCE_DISTANCE * flags.size, detector_distance=0)
    reader = Reader.of(open_scan(flags.folder / "moving.npy", setup), result)
    like = torch.zeros(())
    maker = Backprojected(reader, Plan.of(reader.geometry, result.times, None, FILTER, like), 32, like)
    return torch.cat([maker.slab(index, index + 1) for index in indices])


def as_in_reference(grains: Grains, result: Result) -> Grains:
    """The grains where the found motion puts them in the result's image, which is not interpolated."""
    if result.motion is None:
        return grains
    with torch.no_grad():
        field = result.motion.displacement(0.5, result.grid.binned(8))
    places = (grains.centres / (result.grid.shape[0] / 2)).flip(1).view(1, 1, 1, -1, 3)
    displacements = grid_sample(field[None], places, align_corners=False).view(3, -1).T
    return replace(grains, centres=grains.centres + displacements)


def error(slices: Tensor, truth: Tensor, inside: Tensor) -> float:
    """Relative to the truth's contrast within the pack, after the best scale and offset."""
    correlation = torch.corrcoef(torch.stack([slices[:, inside].flatten(), truth[:, inside].flatten()]))
    return math.sqrt(1 - float(correlation[0, 1]) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the scans and the results, which take 3 GB")
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--views", type=int, default=600)
    parser.add_argument("--deformation", type=float, default=2, help="the largest, in voxels")
    parser.add_argument("--memory", default="4GB")
    flags = parser.parse_args()
    flags.folder.mkdir(exist_ok=True)

    size = flags.size
    angles = torch.arange(flags.views) * 2 * math.pi / flags.views
    distances = {"source_distance": float(SOURCE_DISTANCE * size), "detector_distance": 0.0}
    geometry = Geometry.cone(angles, (size,) * 3, size, **distances)
    grains = Grains.drawn(size, flags.deformation)
    still = replace(grains, steady=0 * grains.steady, settling=0 * grains.settling)
    indices = [round(share * size) for share in COMPARED_HEIGHTS]
    moving = reconstructed("moving", grains, geometry, flags)
    images = {
        "uncorrected": uncorrected_slices(moving, flags, indices),
        "frame": frame_slices(moving, indices),
        "twin": frame_slices(reconstructed("still", still, geometry, flags), indices),
    }

    truth = torch.stack([grains.slice(geometry.grid, index) for index in indices])
    y, x = geometry.grid.axes()[1:]
    inside = torch.hypot(y[:, None], x) < PACK_RADIUS * size
    errors = {name: error(slices, truth, inside) for name, slices in images.items()}
    in_reference = as_in_reference(grains, moving)
    reference_truth = torch.stack([in_reference.slice(geometry.grid, index) for index in indices])
    errors["image"] = error(moving.image[indices], reference_truth, inside)
    for name, value in errors.items():
        closed = (errors["uncorrected"] - value) / (errors["uncorrected"] - errors["twin"])
        print(f"{name}: error {value:.4f}, which closes {closed:.0%} of the gap")

    figure, panels = plt.subplots(1, 4, figsize=(16, 4.3), layout="constrained")
    drawn = slice(size // 4, size // 4 + DRAWN_WIDTH)
    for panel, (name, slices) in zip(panels, (images | {"truth": truth}).items(), strict=True):
        panel.imshow(slices[0, drawn, drawn], cmap="gray", vmin=-0.2, vmax=1.3)
        panel.set_title(name)
    figure.savefig(flags.folder / "slices.png")


if __name__ == "__main__":
    main()
