"""Judges the alignment of a tilt series: the residual of 100 non-negative SIRT iterations on some slices.

Usage: needle.py RESULT.h5, after `tomoflow reconstruct HAADF.mrc --method align`.
"""

import sys

import astra
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import tomoflow
from tomoflow import Result, methods
from tomoflow.grid import centred
from tomoflow.motion import bases

ROWS, ITERATIONS = slice(30, 221, 19), 100


def straightened(result: Result) -> Tensor:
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
    return grid_sample(result.scan.projections[:, None], where, "bicubic", align_corners=False)[:, 0]


def astra_residual(projections: Tensor, angles: Tensor) -> float:
    columns = projections.shape[-1]
    detector = astra.create_proj_geom("parallel", 1.0, columns, angles.numpy())
    peer = astra.OpTomo(astra.create_projector("linear", detector, astra.create_vol_geom(columns, columns)))
    sinograms = np.ascontiguousarray(projections[:, ROWS].transpose(0, 1).numpy())
    images = [peer.reconstruct("SIRT", sinogram, ITERATIONS, {"MinConstraint": 0}) for sinogram in sinograms]
    return float(
        np.linalg.norm(np.stack([peer.FP(image) for image in images]) - sinograms) / np.linalg.norm(sinograms)
    )


@torch.no_grad()
def main() -> None:
    result = tomoflow.load(sys.argv[1])
    scan = result.scan
    print(f"ASTRA, aligned projections:  {astra_residual(straightened(result), scan.geometry.angles):.4f}")
    print(f"ASTRA, unaligned:            {astra_residual(scan.projections, scan.geometry.angles):.4f}")
    residual = methods.sirt(scan, result.motion, iterations=ITERATIONS).residual
    print(f"tomoflow, through the motion: {residual[:, ROWS].norm() / scan.projections[:, ROWS].norm():.4f}")


if __name__ == "__main__":
    main()
