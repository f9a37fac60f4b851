"""Exact scans of a few balls that have no mirror symmetry, so that any mirrored reading shows."""

import numpy as np
import torch

from tomoflow import Geometry, Scan
from tomoflow.phantoms import Ellipsoids

# Value, centre (z, y, x) and radius, in voxels of a grid that is 32 across.
TABLE = torch.tensor(
    [
        [0.02, 0.5, 0.7, -0.5, 11],
        [0.08, 3, 5, 4, 3],
        [-0.02, -2, -5, 2, 3.5],
        [0.06, -4, 2, -7, 2.5],
        [0.07, 0, -3, -6, 2],
    ],
    dtype=torch.float64,
)


def balls(ndim=3, voxel=1.0):
    forms = torch.eye(ndim) / (voxel * TABLE[:, 4, None, None])
    return Ellipsoids(TABLE[:, 0] / voxel, voxel * TABLE[:, 4 - ndim : 4], forms)


def integrals(geometry):
    """(view, *detector), with a little noise."""
    sample = balls(geometry.grid.ndim, geometry.grid.voxel_size[-1])
    return sample.scan(geometry, noise=0.002).projections.numpy()


def counts(geometry, open_beam=60000):
    return (open_beam * np.exp(-integrals(geometry))).round().astype(np.uint16)


def parallel(degrees, rows=4):
    return Geometry.parallel(np.radians(degrees), (rows, 32, 32), (rows, 32))


def cone(degrees, rows=20):
    """With pixels of 0.2 and voxels of 0.05."""
    lengths = {"source_distance": 4, "detector_distance": 12, "pixel_size": 0.2, "voxel_size": 0.05}
    return Geometry.cone(np.radians(degrees), (rows, 32, 32), (rows, 32), **lengths)


def assert_shows_the_balls(scan: Scan):
    """The scan's own geometry must give its projections from the balls as they lie."""
    expected = integrals(scan.geometry)
    assert np.linalg.norm(scan.projections.numpy() - expected) < 0.01 * np.linalg.norm(expected)


def says(scan, words):
    return any(words in note for note in scan.notes)
