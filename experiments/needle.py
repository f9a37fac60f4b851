"""Judges the alignment of a tilt series: the residual of 100 non-negative SIRT iterations on some slices.

Usage: needle.py RESULT.h5, after `tomoflow reconstruct HAADF.mrc --method align`.
"""

import sys

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import tomoflow
from tomoflow import Geometry, Result, Scan, methods
from tomoflow.grid import centred
from tomoflow.motion import bases

ROWS, ITERATIONS = slice(30, 221, 19), 100


def straightened(result: Result, interpolation: str) -> Tensor:
    """The projections, each shifted and rolled in its own plane. Turns out of that plane are left out."""
    assert result.motion is not None
    geometry = result.scan.geometry
    matrices = bases.Rigid().matrix(
        result.motion.law(result.scan.times) @ result.motion.coefficients.double()
    )
    steps = geometry.steps / geometry.steps.square().sum(-1, keepdim=True)
    # A detector position d shows what the reference image has at `linear @ d + shift`.
    linear = torch.eye(2) + steps @ matrices[..., :3] @ geometry.steps.mT
    shift = (steps @ matrices[..., 3:])[:, None, None, :, 0]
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
    result = tomoflow.load(sys.argv[1])
    scan = result.scan
    for interpolation in ("bicubic", "bilinear"):
        residual = slice_residual(straightened(result, interpolation), scan.geometry.angles)
        print(f"projections aligned, {interpolation}: {residual:.4f}", flush=True)
    print(f"unaligned: {slice_residual(scan.projections, scan.geometry.angles):.4f}", flush=True)
    misfit = methods.sirt(scan, result.motion, iterations=ITERATIONS).residual
    print(
        f"whole volume, through the motion: {misfit[:, ROWS].norm() / scan.projections[:, ROWS].norm():.4f}"
    )


if __name__ == "__main__":
    main()
