"""A region keeps a holder from deciding the motion."""

import numpy as np
import pytest
import torch

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Grid, Motion, Scan
from tomoflow.cli import main
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import Phantom, shepp_logan
from tomoflow.pipeline.region import region_mask

GEOMETRY = Geometry.parallel(angles(96), (64, 64), 72)
BOX = (slice(15, 49), slice(15, 49))


def drift(y, x):
    return Motion(GEOMETRY.grid, bases.Shift(), laws.Linear(), [[y, x]])


def rig(points):
    """A dense tube and two screws."""
    y, x = points
    radius = points.norm(dim=0)
    tube = (radius > 0.8) & (radius < 0.92)
    screws = (torch.hypot(y - 0.68, x - 0.1) < 0.1) | (torch.hypot(y + 0.3, x + 0.65) < 0.08)
    return 1.5 * tube + 3.0 * screws


@pytest.mark.slow
def test_the_region_decides_the_motion():
    sample = Phantom(shepp_logan, 30, drift(1.5, -2.0))
    of_rig = Phantom(rig, 64, drift(-1.2, 0.8)).scan(GEOMETRY).projections
    scan = Scan(sample.scan(GEOMETRY, noise=0.01).projections + of_rig, GEOMETRY)

    pointed = tomoflow.reconstruct(scan, drift(0.0, 0.0), region=BOX)
    assert pointed.motion.coefficients[0].tolist() == pytest.approx([1.5, -2], abs=0.2)
    assert relative_error(pointed.frame(0.5)[BOX], sample.frame(GEOMETRY.grid, 0.5)[BOX]) < 0.3
    assert any("outside the region" in note for note in pointed.notes)
    assert tomoflow.reconstruct(scan, drift(0.0, 0.0)).motion.coefficients[0, 1] > -0.5


def test_ranges_and_a_mask_give_the_same_region_at_any_binning():
    grid = Grid((4, 8, 8))
    drawn = np.zeros((8, 8), np.uint8)
    drawn[2:6, :4] = 255
    for region in (drawn, (slice(2, 6), slice(None, 4)), (slice(None), slice(2, -2), slice(0, 4))):
        assert region_mask(region, grid).equal(torch.from_numpy(drawn > 0).expand(4, 8, 8))
        assert region_mask(region, grid, grid.binned(2)).equal(
            torch.from_numpy(drawn[::2, ::2] > 0).expand(2, 4, 4)
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["1:2", "1:2", "1:2"], "has 3 ranges"),
        (["70:80", "0:9"], "holds no voxel"),
        (["0:9"], "along y and along x"),
        (["0:9", "0:9", "--method", "optical_flow"], "takes no region"),
    ],
)
def test_a_region_that_does_not_fit_is_refused(flags, message, tmp_path, capsys):
    np.savez(tmp_path / "s.npz", projections=np.ones((12, 16)), angles=angles(12).numpy())
    command = ["reconstruct", str(tmp_path / "s.npz"), "--out", str(tmp_path / "r.h5"), "--region"]
    assert main([*command, *flags]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["s.npz"]
