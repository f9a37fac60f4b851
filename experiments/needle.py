"""Judges the alignment of a tilt series: the residual of 100 non-negative SIRT iterations on some slices.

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
from tomoflow.motion import bases

ROWS = slice(30, 221, 19)
ITERATIONS = 100


def straightened(result: Result, nominal: Geometry, interpolation: str) -> Tensor:
    """The projections, each shifted and rolled in its own plane to the `nominal` geometry.

    Turns out of that plane, and any bending, are left out.
    """
    geometry = result.scan.geometry
    if result.motion is not None and isinstance(result.motion.basis, bases.Global):
        geometry = geometry.displaced(result.motion.matrices(result.scan.times))
    steps = nominal.steps / nominal.steps.square().sum(-1, keepdim=True)
    # A detector position d shows what the reference image has at `linear @ d + shift`.
    linear = steps @ geometry.steps.mT
    shift = (steps @ (geometry.centre - nominal.centre)[..., None])[:, None, None, :, 0]
    pixels = torch.stack(torch.meshgrid(*map(centred, geometry.detector), indexing="ij"), -1)
    source = torch.einsum("vij,vrcj->vrci", torch.linalg.inv(linear), pixels - shift)
    where = (2 * source / torch.tensor(geometry.detector)).flip(-1).float()
    return grid_sample(result.scan.projections[:, None], where, interpolation, align_corners=False)[:, 0]


def slice_residual(projections: Tensor, angles: Tensor) -> float:
    """Of the slices, each reconstructed on its own."""
    sinograms = projections[:, ROWS]
    rows, columns = sinograms.shape[1:]
    scan = Scan(sinograms, Geometry.parallel(angles, (rows, columns, columns), (rows, columns)))
    return methods.sirt(scan, iterations=ITERATIONS).relative_residual


@torch.no_grad()
def main() -> None:
    scan = tomoflow.read(sys.argv[1])
    result = tomoflow.load(sys.argv[2])
    for interpolation in ("bicubic", "bilinear"):
        residual = slice_residual(straightened(result, scan.geometry, interpolation), scan.geometry.angles)
        print(f"projections aligned, {interpolation}: {residual:.4f}", flush=True)
    print(f"unaligned: {slice_residual(scan.projections, scan.geometry.angles):.4f}", flush=True)
    misfit = methods.sirt(result.scan, result.motion, iterations=ITERATIONS).residual
    print(
        f"whole volume, through the motion: {misfit[:, ROWS].norm() / scan.projections[:, ROWS].norm():.4f}"
    )


if __name__ == "__main__":
    main()
