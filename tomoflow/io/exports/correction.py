"""A result's whole correction as one geometry, in which the sample stands still."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.motion import Motion, bases
from tomoflow.operators import Warp
from tomoflow.operators.resampling import resampled
from tomoflow.result import Result, SequenceResult

MAX_DEFORMATION = 0.5  # Voxels RMS in the material. A motion that is further from rigid is refused.
COARSE_VOXELS = 2**14  # Of the grid on which the material is sampled.
MATERIAL_LEVEL = 0.1  # Of the image's typical value. Anything fainter is empty space.
EMPTY_WEIGHT = 1e-6  # Keeps a fit defined where the material has left the grid.
RIGID_REMEDY = "reconstruct with --basis rigid or --method align"


@dataclass(frozen=True)
class Correction:
    """What another program needs in order to reconstruct a result's reference image."""

    scan: Scan
    """The result's scan, whose geometry holds the scanner's faults but not the sample's motion."""
    geometry: Geometry
    """The scan's geometry with the sample's rigid motion folded in."""
    material: Tensor
    """(point, component): points that are spread evenly through the sample."""
    notes: tuple[str, ...]
    """What the geometry leaves out."""


@torch.no_grad()
def correction_of(result: Result) -> Correction:
    """Folds a result's motion into its geometry. Of a motion that deforms, it takes the nearest rigid one.

    Raises:
        ValueError: If the result has no scan, or its motion is far from rigid.
    """
    if result.scan is None:
        raise ValueError("a registration has no scan to correct; export its frames instead")
    if isinstance(result, SequenceResult):
        raise ValueError(f"a flow deforms the sample, and only a rigid motion is handed on; {RIGID_REMEDY}")
    scan = result.scan
    coarse, is_material = _material(result)
    points = coarse.points()[:, is_material].T
    motion = result.motion
    if motion is None:
        return Correction(scan, scan.geometry, points, ())
    if isinstance(motion.basis, bases.Rigid | bases.Shift):
        return Correction(scan, scan.geometry.displaced(motion.matrices(scan.times)), points, ())

    matrices, deformation = _nearest_rigid(motion, scan, coarse, is_material)
    if not deformation < MAX_DEFORMATION:
        raise ValueError(
            f"the sample deforms by {deformation:.2f} voxels RMS beyond a rigid motion, "
            f"and at most {MAX_DEFORMATION} can be left out; {RIGID_REMEDY}"
        )
    note = f"took the nearest rigid motion, which leaves out {deformation:.2f} voxels RMS in the material"
    return Correction(scan, scan.geometry.displaced(matrices), points, (note,))


def is_from_slabs(result: Result) -> bool:
    """Whether the result was reconstructed in slabs, so that its scan is a binned one."""
    return "memory" in result.settings


def _material(result: Result) -> tuple[Grid, Tensor]:
    """A coarse grid, and which of its voxels hold material. In a blank image all do."""
    grid = result.grid
    factor = (math.prod(grid.shape) / COARSE_VOXELS) ** (1 / grid.ndim)
    coarse = grid.binned(max(factor, 1))
    density = resampled(result.image, grid, coarse).cpu().double().clamp(min=0)
    typical = (density.square().sum() / density.sum()).nan_to_num()
    return coarse, density >= MATERIAL_LEVEL * typical


def _nearest_rigid(motion: Motion, scan: Scan, coarse: Grid, is_material: Tensor) -> tuple[Tensor, float]:
    """Each view's rigid motion as `Motion.matrices` gives it, and the RMS in voxels of what is left."""
    points = coarse.points().flatten(1).T
    voxel_size = torch.tensor(scan.grid.voxel_size)
    warp = Warp(coarse)
    times, time_of_view = scan.times.unique(return_inverse=True)
    matrices = []
    mean_squares = []
    for time in times:
        field = motion.displacement(time, coarse).cpu().double()
        weights = warp(is_material.double(), field).flatten() + EMPTY_WEIGHT
        weights = weights / weights.sum()
        displacements = field.flatten(1).T
        matrix = _procrustes(points, displacements, weights)
        rest = displacements - points @ matrix[:, :-1].T - matrix[:, -1]
        matrices.append(matrix)
        mean_squares.append(weights @ (rest / voxel_size).square().sum(1))
    deformation = torch.stack(mean_squares)[time_of_view].mean().sqrt()
    return torch.stack(matrices)[time_of_view], float(deformation)


def _procrustes(points: Tensor, displacements: Tensor, weights: Tensor) -> Tensor:
    """(component, ndim + 1): the rigid displacement that fits best, by Kabsch's method. Weights sum to 1."""
    targets = points + displacements
    centre = weights @ points
    target_centre = weights @ targets
    covariance = (weights[:, None] * (targets - target_centre)).T @ (points - centre)
    left, _, right = torch.linalg.svd(covariance)
    left[:, -1] *= torch.linalg.det(left @ right).sign()  # A rotation, and never a mirror.
    rotation = left @ right
    translation = target_centre - rotation @ centre
    return torch.cat([rotation - torch.eye(len(rotation)), translation[:, None]], 1)
