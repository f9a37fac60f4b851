"""Runs `reconstruct` with no hints on small scans that have one fault each, and judges it by their truth.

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


def image_error(image: torch.Tensor, truth: torch.Tensor, judged: torch.Tensor) -> float:
    """Relative, over the `judged` voxels that both hold."""
    truth = truth.reshape(*[1] * (image.ndim - truth.ndim), *truth.shape)
    shape = list(map(min, image.shape, truth.shape))
    judged = cropped(judged.expand_as(truth), shape)
    wanted = cropped(truth, shape)[judged]
    return float((cropped(image, shape)[judged] - wanted).norm() / wanted.norm())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    flags = parser.parse_args()
    facts = json.loads((flags.folder / "truth.json").read_text("utf-8"))
    images = np.load(flags.folder / "truth.npz")
    for name in flags.cases:
        result = tomoflow.reconstruct(tomoflow.read(flags.folder / facts[name]["file"]))
        judged = torch.as_tensor(images.get(f"{name}.judged", True))
        error = image_error(result.image, torch.as_tensor(images[name]).float(), judged)
        miss = abs(result.diagnostics["axis_column"] - facts[name]["axis_column"])
        motion = result.diagnostics.get("motion_rms", 0) / result.grid.voxel_size[-1]
        print(
            f"{name}: image {error:.1%} (limit {facts[name]['limit']:.0%}) on {result.grid.shape}; "
            f"axis off by {miss:.2f}; motion {motion:.2f} voxels; converged {result.converged}",
            flush=True,
        )
        if result.motion is not None:
            print("  drift", [round(float(part.mean()), 2) for part in -result.displacement(1.0)])


if __name__ == "__main__":
    main()
