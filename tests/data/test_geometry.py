import math

import numpy as np
import pytest
import torch

from tests.support import FAN, GEOMETRIES, angles
from tomoflow import Geometry, Grid, Projector, Scan


def test_coordinates_are_centred_and_grow_with_the_index():
    assert [axis.tolist() for axis in Grid((2, 3), (4, 1)).axes()] == [[-2, 2], [-1, 0, 1]]


def test_the_source_is_where_the_convention_puts_it():
    geometry = Geometry.fan([math.pi / 6], (8, 8), 8, **FAN)
    assert geometry.emitter[0].tolist() == pytest.approx([60 * math.cos(math.pi / 6), 30])
    assert geometry.centre[0].tolist() == pytest.approx([-30 * math.cos(math.pi / 6), -15])


def test_angles_come_back_over_several_turns():
    theta = angles(50, 1000) - 1
    assert torch.allclose(Geometry.parallel(theta, (4, 4), 4).angles, theta)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_picking_views_picks_their_projections(name):
    geometry = GEOMETRIES[name]
    image = torch.rand(geometry.grid.shape)
    part = Scan(Projector(geometry)(image), geometry)[[3, 1]]
    assert torch.allclose(Projector(part.geometry)(image), part.projections)
    assert part.times.tolist() == [3 / geometry.views, 1 / geometry.views]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Geometry.parallel([0, np.nan], (4, 4), 4), r"angles must be finite.*index \(1,\)"),
        (lambda: Geometry.parallel([], (4, 4), 4), "one or more numbers"),
        (lambda: Geometry.parallel([0], (4, 0), 4), "shape must be at least 1"),
        (lambda: Geometry.parallel([0], 4, 4), r"\(y, x\) or \(z, y, x\)"),
        (lambda: Geometry.parallel([0], (4, 4), (4, 4)), "detector has 2 entries for 1"),
        (lambda: Geometry.parallel([0], (4, 4), 4, pixel_size=0), "pixel_size must be positive"),
        (lambda: Geometry.parallel([0], (4, 4), 4, voxel_size=np.inf), "voxel_size must be positive"),
        (lambda: Geometry.fan([0], (200, 200), 4, **FAN), "source is inside the volume"),
        (lambda: Geometry.fan([0], (4, 4, 4), 4, **FAN), "use Geometry.cone"),
        (lambda: Geometry.cone([0], (4, 4), 4, **FAN), "use Geometry.fan"),
        (lambda: Geometry.fan([0], (4, 4), 4, source_distance=9, detector_distance=-9), "must be positive"),
        (lambda: Geometry.from_vectors((4, 4), 4, centre=[[0, 0]], steps=[[[0, 1]]]), "either source"),
        (
            lambda: Geometry.from_vectors((4, 4), 4, centre=[[0, 0]], steps=[[0, 1]], direction=[[1, 0]]),
            "steps must",
        ),
        (
            lambda: Geometry.from_vectors((4, 4), 4, centre=[[0, 0]], steps=[[[1, 0]]], direction=[[1, 0]]),
            "do not span",
        ),
        (
            lambda: Scan(np.zeros((8, 37)), GEOMETRIES["fan"]),
            "angles has 7 entries but there are 8 projections",
        ),
        (lambda: Scan(np.zeros((37, 7)), GEOMETRIES["fan"]), "order the axes"),
        (lambda: Scan(np.full((7, 37), np.inf), GEOMETRIES["fan"]), "projections must be finite"),
        (lambda: Scan(np.zeros((7, 37)), GEOMETRIES["fan"], [0, 1]), "times has 2 entries"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_degrees_are_suspected_but_many_turns_are_not():
    for degrees in (np.arange(180), np.linspace(0, 360, 701), np.arange(-60, 61, 2.5)):
        with pytest.warns(UserWarning, match="looks like degrees"):
            Geometry.parallel(degrees, (4, 4), 4)
    Geometry.parallel(np.arange(300) * 1.94161, (4, 4), 4)


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "u2", ">f8"])
def test_a_scan_takes_any_real_array(dtype):
    values = np.arange(7 * 37).reshape(7, 37).astype(dtype)
    values.flags.writeable = False
    assert Scan(values[::-1], GEOMETRIES["fan"]).projections[0, 1] == 6 * 37 + 1
