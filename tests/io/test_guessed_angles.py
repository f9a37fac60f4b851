"""Angles that a file lacks are tested against its images, and never pass for a motion in silence."""

import numpy as np
import pytest

import tomoflow
from tests.io.balls import balls, integrals, says
from tomoflow import Geometry, Motion
from tomoflow.motion import bases, laws


def geometry(span, views=60, includes_end=False, size=32):
    radians = np.radians(np.linspace(0, span, views, endpoint=includes_end))
    return Geometry.parallel(radians, (size, size), size)


def read(values, folder):
    np.save(folder / "s.npy", values)
    return tomoflow.read(folder / "s.npy")


def last_degrees(geometry):
    return float((geometry.angles[-1] - geometry.angles[0]).rad2deg())


@pytest.mark.parametrize(
    ("span", "views", "includes_end"),
    [
        (180, 60, False),
        (360, 61, False),
        (360, 60, True),
        (200, 60, False),
        (270, 61, False),
        (720, 120, False),
    ],
)
def test_the_images_give_the_span(span, views, includes_end, tmp_path):
    true = geometry(span, views, includes_end)
    scan = read(integrals(true), tmp_path)
    assert last_degrees(scan.geometry) == pytest.approx(last_degrees(true), abs=1)
    assert says(scan, "which the images confirm")


@pytest.mark.slow
def test_a_wrong_span_is_the_scanner_s_fault_and_no_motion(tmp_path):
    true = geometry(160, 90, size=64)
    scan = read(balls(2, voxel=2).scan(true, noise=0.002).projections.numpy(), tmp_path)
    assert says(scan, "over 180°, without the end, which the images do not confirm")
    result = tomoflow.reconstruct(scan)
    assert result.motion is None
    assert last_degrees(result.scan.geometry) == pytest.approx(last_degrees(true), abs=2)
    assert "the guessed span of the angles is off by" in result.verdict


@pytest.mark.slow
def test_a_motion_through_unconfirmed_angles_is_not_vouched_for(tmp_path):
    short = geometry(150)
    swelling = Motion(short.grid, bases.Affine(), laws.Linear(), [[[-0.2, 0, 0], [0, -0.2, 0]]])
    result = tomoflow.reconstruct(
        read(balls(2).scan(short, swelling, noise=0.002).projections.numpy(), tmp_path)
    )
    assert "or else the guessed angles are wrong" in result.verdict
    assert not result.converged


def test_a_threefold_symmetry_is_not_taken_for_three_times_the_span(tmp_path):
    thirds = [
        Geometry.parallel(geometry(360, 90).angles + turn, (32, 32), 32) for turn in np.radians([0, 120, 240])
    ]
    scan = read(sum(map(integrals, thirds)), tmp_path)
    assert says(scan, "over 360°, without the end, which the images do not confirm")
