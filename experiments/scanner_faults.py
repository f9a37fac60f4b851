"""Opens small scans that have one fault each, runs `reconstruct` with no hints, and judges it by their truth.

The folder holds the scans, `truth.json` with each one's file, flags and right answers, and `truth.npz` with
its image. Where only the reading counts, the truth is the line integrals, the times, or a word in a note.
"""

import argparse
import json
import re
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import torch

import tomoflow
from tomoflow import Scan
from tomoflow.cli.arguments import parser as command_parser
from tomoflow.cli.reading import open_recording
from tomoflow.data.grid import cropped
from tomoflow.metrics import relative_error


def image_error(image: torch.Tensor, truth: torch.Tensor, mask: torch.Tensor) -> float:
    """Returns the relative error over the voxels in `mask` that the image and the truth both cover."""
    while truth.ndim < image.ndim:
        truth = truth[None]
    common_shape = [min(sizes) for sizes in zip(image.shape, truth.shape, strict=False)]
    mask = cropped(mask.expand_as(truth), common_shape)
    true_values = cropped(truth, common_shape)[mask]
    values = cropped(image, common_shape)[mask]
    return float((values - true_values).norm() / true_values.norm())


def reconstruction(scan: Scan, case: dict[str, Any], truth: torch.Tensor, mask: torch.Tensor) -> str:
    """Returns how far the reconstruction is from the truth, in words."""
    result = tomoflow.reconstruct(scan)
    # With an offset detector, the grid may be level with the source or with the detector.
    errors = [image_error(result.image, truth.roll(rise, 0), mask) for rise in case.get("rises", [0])]
    voxel = result.grid.voxel_size[-1]
    words = (
        f"image {min(errors):.1%} (limit {case['limit']:.0%}) on {result.grid.shape}; "
        f"voxels {voxel / case['voxel_size']:.3f} of the true size; "
        f"motion {result.diagnostics.get('motion_rms', 0) / voxel:.2f} voxels; converged {result.converged}"
    )
    if case["axis_column"] is not None:
        words += f"; axis off by {abs(result.diagnostics['axis_column'] - case['axis_column']):.2f}"
    if result.motion is not None:
        drift = -result.displacement(1.0)
        words += f"; drift {[round(float(component.mean()), 2) for component in drift]}"
    return words


def judged(name: str, case: dict[str, Any], arrays: Any) -> str:
    """Opens a case as the command does, and returns how it came out."""
    scan = open_recording(command_parser().parse_args(["info", case["file"], *case["flags"]])).read()
    if name in arrays:
        mask = torch.as_tensor(arrays.get(f"{name}.judged", True))  # Without a mask, every voxel counts.
        return reconstruction(scan, case, torch.as_tensor(arrays[name]).float(), mask)
    if "says" in case:
        notes = [note for note in scan.notes if re.search(case["says"], note)]
        return f"notes: {notes}"
    if "times" in case:
        misses = scan.times.numpy() - case["times"]
        return f"times off by {np.ptp(misses):g}, but for their start"
    return f"integrals off by {relative_error(scan.projections, arrays[f'{name}.integrals']):.2%} (limit 2%)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="default: all")
    flags = parser.parse_args()
    with chdir(flags.folder):
        cases = json.loads(Path("truth.json").read_text("utf-8"))
        arrays = np.load("truth.npz")
        for name in flags.cases or cases:
            print(f"{name}: {judged(name, cases[name], arrays)}", flush=True)


if __name__ == "__main__":
    main()
