import numpy as np
import pytest
import torch

from tests.support import GEOMETRIES, blob
from tomoflow import Geometry, Projector
from tomoflow.io import from_astra, to_astra
from tomoflow.metrics import relative_error

TURNS = np.array([0.1, 1.0, 2.5])
SQUARE = {"GridRowCount": 30, "GridColCount": 40}


@pytest.mark.parametrize("name", sorted(GEOMETRIES.keys() - {"arc"}))
def test_a_geometry_comes_back_unchanged(name):
    back = from_astra(*to_astra(GEOMETRIES[name]))
    torch.testing.assert_close(back.rays(), GEOMETRIES[name].rays())
    assert back.grid.voxel_size == pytest.approx(GEOMETRIES[name].grid.voxel_size)


def test_circular_geometries_equal_ours_in_2d_and_mirror_y_in_3d():
    orbit = {"ProjectionAngles": TURNS, "DistanceOriginSource": 90, "DistanceOriginDetector": 20}
    ours = {"source_distance": 90, "detector_distance": 20}
    fan = from_astra({"type": "fanflat", "DetectorWidth": 1.5, "DetectorCount": 50, **orbit}, SQUARE)
    torch.testing.assert_close(fan.rays(), Geometry.fan(TURNS, (30, 40), 50, pixel_size=1.5, **ours).rays())
    detector = {"DetectorSpacingX": 1.5, "DetectorSpacingY": 2, "DetectorRowCount": 8, "DetectorColCount": 50}
    cone = from_astra({"type": "cone", **detector, **orbit}, {"GridSliceCount": 6, **SQUARE})
    volume = torch.rand(6, 30, 40)
    own = Geometry.cone(TURNS, (6, 30, 40), (8, 50), pixel_size=(2, 1.5), **ours)
    assert relative_error(Projector(cone)(volume), Projector(own)(volume.flip(1))) < 1e-5


@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
def test_astra_projects_the_same_both_ways(kind):
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(30, 40, -17, 23, -19, 11)
    given = astra.create_proj_geom(kind, 1.2, 50, TURNS, *[90, 20] * (kind == "fanflat")), volume
    geometry = from_astra(*given)
    image = blob(geometry.grid.points() / 15).float()
    for pair in (given, to_astra(geometry)):
        projector = astra.create_projector("linear" if kind == "parallel" else "line_fanflat", *pair)
        assert (
            relative_error(astra.create_sino(image.numpy(), projector)[1], Projector(geometry)(image)) < 0.03
        )
