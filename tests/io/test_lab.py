"""Nikon's and SkyScan's headers mean what their makers' and the public readers take them to mean."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch

import tomoflow
from tests.io.balls import assert_shows_the_balls, cone, counts, integrals, says
from tomoflow import Geometry, Setup

DEGREES = np.arange(36) * 10.0
NIKON = {
    "Name": "part",
    "SrcToObject": 4,
    "SrcToDetector": 16,
    "DetectorPixelsX": 32,
    "DetectorPixelsY": 20,
    "DetectorPixelSizeX": 0.2,
    "DetectorPixelSizeY": 0.2,
    "WhiteLevel": 60000,
    "Projections": 36,
    "InitialAngle": 20,
    "AngularStep": 10,
}
SKYSCAN = {
    "Filename Prefix": "part_",
    "Number Of Files": 36,
    "Number Of Rows": 20,
    "Number Of Columns": 32,
    "Object to Source (mm)": 4,
    "Camera to Source (mm)": 16,
    "Image Pixel Size (um)": 50,
    "Reference Intensity": 60000,
    "Rotation Step (deg)": 10,
    "Rotation Direction": "CC",
}


def written(path, keys, geometry):
    path.write_text("".join(f"{key}={value}\n" for key, value in keys.items()))
    for view, image in enumerate(counts(geometry)):
        tifffile.imwrite(path.with_name(f"part_{view:04}.tif"), image)
    return path


def nikon(folder, geometry, **keys):
    return written(folder / "part.xtekct", NIKON | keys, geometry)


def test_nikon_s_steps_run_against_our_sense(tmp_path):
    scan = tomoflow.read(nikon(tmp_path, cone(-20 - DEGREES)))
    assert_shows_the_balls(scan)
    assert says(scan, "as CIL and TIGRE read it, which the images confirm")


@pytest.mark.parametrize("name", ["_ctdata.txt", "PART_ctdata.TXT"])
def test_nikon_s_table_gives_angles_and_times(name, tmp_path):
    seconds = 5 + np.arange(36) + 36 * (np.arange(36) > 17)
    rows = "".join(f"{view + 1}\t{DEGREES[view] + 3}\t{seconds[view]}\n" for view in range(36))
    (tmp_path / name).write_text(
        f"Projections\tExposure(ms)\n36\t500\nProjection\tAngle(deg)\tTime(s)\n{rows}"
    )
    path = nikon(tmp_path, cone(-3 - DEGREES))
    scan = tomoflow.read(path)
    assert_shows_the_balls(scan)
    assert scan.times.numpy() == pytest.approx((seconds - 5) / 71 * 35 / 36)
    assert tomoflow.read(path, Setup(times=DEGREES)).times.tolist() == DEGREES.tolist()


def test_nikon_s_ang_comes_first_and_is_taken_as_it_stands(tmp_path):
    (tmp_path / "_ctdata.txt").write_text("Projection\tAngle(deg)\n" + "1\t0\n" * 36)
    (tmp_path / "part.ang").write_text("".join(f"{view}: {angle}\n" for view, angle in enumerate(DEGREES)))
    assert_shows_the_balls(tomoflow.read(nikon(tmp_path, cone(DEGREES))))


def test_the_images_overrule_the_sense_but_not_the_user(tmp_path):
    path = nikon(tmp_path, cone(20 + DEGREES))
    scan = tomoflow.read(path)
    assert_shows_the_balls(scan)
    assert says(scan, "took the sense of rotation reversed")
    assert tomoflow.read(path, Setup(reverse=False)).geometry.angles[1] < 0


@pytest.mark.parametrize(("stated", "words"), [(0.6, "as CIL reads it, which"), (-0.6, "as TIGRE's MATLAB")])
def test_nikon_s_detector_offsets_say_where_the_source_faces(stated, words, tmp_path):
    plain = cone(-20 - DEGREES)
    # The source faces 3 rows after the middle, and 2 columns before it.
    offset = replace(plain, centre=plain.centre - 3 * plain.steps[:, 0] + 2 * plain.steps[:, 1])
    path = nikon(tmp_path, offset, DetectorOffsetX=0.4, DetectorOffsetY=stated)
    scan = tomoflow.read(path)
    level = scan.geometry.raised(-float(scan.geometry.emitter[0, 0]))
    assert_shows_the_balls(scan.replace(geometry=level))
    assert says(scan, words)


def test_nikon_s_tilt_leans_the_axis_away_from_the_source_at_row_0(tmp_path):
    radians = torch.tensor(np.radians(-20 - DEGREES))
    level = torch.stack([0 * radians, radians.cos(), radians.sin()], 1)
    along_axis = torch.tensor([1.0, 0, 0])
    outward = 3**0.5 / 2 * level + along_axis / 2
    down_rows = 3**0.5 / 2 * along_axis - level / 2
    steps = torch.stack([0.2 * down_rows, cone(-20 - DEGREES).steps[:, 1]], 1)
    vectors = {"source": 4 * outward, "centre": -12 * outward, "steps": steps}
    leaning = Geometry.from_vectors((20, 32, 32), (20, 32), voxel_size=0.05, **vectors)
    assert_shows_the_balls(tomoflow.read(nikon(tmp_path, leaning, ObjectTilt=30)))


@pytest.mark.parametrize("key", ["OffsetZ", "ObjectRoll", "CentreOfRotationTop", "CoefX2", "RegionStartX"])
def test_a_key_that_is_not_applied_is_named(key, tmp_path):
    scan = tomoflow.read(nikon(tmp_path, cone(DEGREES[:2]), Projections=2, OffsetX=0, **{key: 0.5}))
    assert [note.partition(":")[0] for note in scan.notes if "apply" in note] == [f"did not apply {key}=0.5"]


@pytest.mark.parametrize(("direction", "sense"), [("CC", 1), ("CW", -1)])
def test_skyscan_turns_as_its_log_says(direction, sense, tmp_path):
    keys = SKYSCAN | {"Rotation Direction": direction}
    scan = tomoflow.read(written(tmp_path / "part_.log", keys, cone(sense * DEGREES)))
    assert_shows_the_balls(scan)
    assert says(scan, "which the images confirm")


def test_skyscan_s_arc_is_no_view_and_its_reference_is_the_open_beam(tmp_path):
    inner = cone(DEGREES[:3], 8).cropped(slice(None), slice(10, 22))  # No row ends in air.
    keys = SKYSCAN | {"Number Of Files": 4, "Number Of Rows": 8, "Number Of Columns": 12}
    path = written(tmp_path / "part_.log", keys, inner)
    tifffile.imwrite(tmp_path / "part__arc.tif", counts(inner)[0])
    assert tomoflow.read(path).projections.numpy() == pytest.approx(integrals(inner), abs=1e-4)

    (tmp_path / "part_0002.tif").unlink()
    with pytest.raises(ValueError, match="lists 3 projections, but 2 images"):
        tomoflow.read(path)


@pytest.mark.parametrize(
    ("key", "words"),
    [("Number of connected scans", "2 connected scans"), ("Number Of Horizontal Offset Positions", "offset")],
)
def test_a_part_of_a_larger_skyscan_is_called_so(key, words, tmp_path):
    keys = SKYSCAN | {"Number Of Files": 2, key: 2}
    assert says(tomoflow.read(written(tmp_path / "part_.log", keys, cone(DEGREES[:2]))), words)


@pytest.mark.parametrize("missing", [0, 2])
def test_a_missing_skyscan_image_is_not_taken_for_the_arc(missing, tmp_path):
    path = written(tmp_path / "part_.log", SKYSCAN | {"Number Of Files": 4}, cone(DEGREES[:4]))
    (tmp_path / f"part_{missing:04}.tif").unlink()
    with pytest.raises(ValueError, match="lists 4 projections, but 3 images"):
        tomoflow.read(path)


def test_skyscan_s_bytes_have_their_own_open_beam_and_an_odd_key_is_only_noted(tmp_path):
    keys = SKYSCAN | {"Number Of Files": 1, "CameraXYRatio": "-1.#IND"}
    path = written(tmp_path / "part_.log", keys, cone([0]))
    tifffile.imwrite(tmp_path / "part_0000.tif", (counts(cone([0]))[0] / 256).round().astype(np.uint8))
    scan = tomoflow.read(path)
    assert scan.projections.numpy() == pytest.approx(integrals(cone([0])), abs=0.01)
    assert says(scan, "did not apply CameraXYRatio=-1.#IND")
