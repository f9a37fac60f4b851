"""Runs `reconstruct` with no hints on small scans that have one fault each, and compares with their truth.

The folder holds the scans, `truth.json` with each one's file, axis and limit, and `truth.npz` with its image.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

import tomoflow
from tomoflow.data.grid import cropped

CASES = [
    "control",
    "control_cone",
    "dim_beam",
    "decay_3",
    "decay_10",
    "flicker",
    "zingers",
    "blank_view",
    "bad_flat",
    "bad_dark",
    "wide",
    "wide_drift",
    "half",
    "nx_half",
    "long",
]


def image_error(image: torch.Tensor, truth: torch.Tensor, mask: torch.Tensor) -> float:
    """Returns the relative error over the voxels in `mask` that the image and the truth both cover."""
    while truth.ndim < image.ndim:
        truth = truth[None]
    common_shape = [min(sizes) for sizes in zip(image.shape, truth.shape, strict=False)]
    mask = cropped(mask.expand_as(truth), common_shape)
    true_values = cropped(truth, common_shape)[mask]
    values = cropped(image, common_shape)[mask]
    return float((values - true_values).norm() / true_values.norm())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    flags = parser.parse_args()
    descriptions = json.loads((flags.folder / "truth.json").read_text("utf-8"))
    true_images = np.load(flags.folder / "truth.npz")
    for name in flags.cases:
        case = descriptions[name]
        result = tomoflow.reconstruct(tomoflow.read(flags.folder / case["file"]))
        mask = torch.as_tensor(true_images.get(f"{name}.judged", True))  # Without a mask, every voxel counts.
        error = image_error(result.image, torch.as_tensor(true_images[name]).float(), mask)
        axis_error = abs(result.diagnostics["axis_column"] - case["axis_column"])
        motion_voxels = result.diagnostics.get("motion_rms", 0) / result.grid.voxel_size[-1]
        print(
            f"{name}: image {error:.1%} (limit {case['limit']:.0%}) on {result.grid.shape}; "
            f"axis off by {axis_error:.2f}; motion {motion_voxels:.2f} voxels; converged {result.converged}",
            flush=True,
        )
        if result.motion is not None:
            drift = -result.displacement(1.0)
            print("  drift", [round(float(component.mean()), 2) for component in drift])


if __name__ == "__main__":
    main()
