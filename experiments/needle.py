"""Measures a tilt series' alignment by the residual of 100 non-negative SIRT iterations on some slices.

Usage: needle.py HAADF.mrc RESULT.h5,
after `tomoflow reconstruct HAADF.mrc`, with or without `--method align`.
"""

import sys

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import tomoflow
from tomoflow import Geometry, Result, Scan, methods
from tomoflow.data.grid import centred
from tomoflow.io.exports.correction import correction_of

ROWS = slice(30, 221, 19)  # The detector rows whose residual is measured.
ITERATIONS = 100


def aligned(result: Result, nominal: Geometry, interpolation: str) -> Tensor:
    """Shifts and rolls each projection in its own plane, as if it had been taken in the `nominal` geometry.

    Turns out of that plane, and any bending, are left out. Returns (view, row, column).
    """
    geometry = correction_of(result).geometry
    # For each view, this turns a vector in space into rows and columns of the nominal detector.
    to_pixels = nominal.steps / nominal.steps.square().sum(-1, keepdim=True)
    # A detector position d shows what the reference image has at `linear @ d + shift`.
    linear = to_pixels @ geometry.steps.mT
    offset = geometry.centre - nominal.centre
    shift = (to_pixels @ offset[..., None]).squeeze(-1)

    axes = [centred(count) for count in geometry.detector]
    pixels = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    unshifted = pixels - shift[:, None, None]
    positions = torch.einsum("vij,vrcj->vrci", torch.linalg.inv(linear), unshifted)
    # grid_sample takes (column, row), each from −1 to 1.
    normalised = (2 * positions / torch.tensor(geometry.detector)).flip(-1).float()
    return grid_sample(result.scan.projections[:, None], normalised, interpolation, align_corners=False)[:, 0]


def slice_residual(projections: Tensor, angles: Tensor) -> float:
    """Reconstructs each slice in `ROWS` on its own, and returns their relative residual."""
    sinograms = projections[:, ROWS]
    rows, columns = sinograms.shape[1:]
    scan = Scan(sinograms, Geometry.parallel(angles, (rows, columns, columns), (rows, columns)))
    return methods.sirt(scan, iterations=ITERATIONS).relative_residual


@torch.no_grad()
def main() -> None:
    scan = tomoflow.read(sys.argv[1])
    result = tomoflow.load(sys.argv[2])
    angles = scan.geometry.angles
    for interpolation in ("bicubic", "bilinear"):
        projections = aligned(result, scan.geometry, interpolation)
        print(f"projections aligned, {interpolation}: {slice_residual(projections, angles):.4f}", flush=True)
    print(f"unaligned: {slice_residual(scan.projections, angles):.4f}", flush=True)
    residual = methods.sirt(result.scan, result.motion, iterations=ITERATIONS).residual
    relative_residual = residual[:, ROWS].norm() / scan.projections[:, ROWS].norm()
    print(f"whole volume, through the motion: {relative_residual:.4f}")


if __name__ == "__main__":
    main()
