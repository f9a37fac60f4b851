"""A Waygate `.pca` gives back the line integrals, geometry and times that were written beside it."""

import numpy as np
import pytest
import tifffile

from tests.io import vendor_files as files
from tests.io.vendor_files import DEGREES, VIEWS, has_note, integrals
from tomoflow import Setup
from tomoflow.io import open_scan
from tomoflow.io.formats import read_raw

HEADER = """[General]
Comment=5 µm
[Geometry]
FDD=18.00000000
FOD=12.00000000
VoxelSizeX=0.20000000
VoxelSizeY=0.20000000
CalibValue=0.000
cx=15.50000000
cy=3.00000000
DetectorRot=0.00000000
[CalibValue]
NumberImages=18
[CT]
NumberImages=24
RotationSector=360.00000000
[Trajectory]
Active=0
[FastCT]
Active=1
[Image]
DimX=32
DimY=8
FreeRay=50000
[Detector]
PixelsizeX=0.15000000
Binning=1
"""


def pca(folder, header=HEADER, encoding="cp1252", **offsets):
    """As the scanner does, it saves the first view again at the end."""
    counts = (50000 * np.exp(-integrals(np.r_[DEGREES, 360], **offsets))).round().astype(np.uint16)
    for number, image in enumerate(counts, start=1):
        tifffile.imwrite(folder / f"core 2{number:05d}.tif", image)
    return header_alone(folder, header, encoding)


def header_alone(folder, header=HEADER, encoding="cp1252"):
    (folder / "core 2.pca").write_bytes(header.encode(encoding))
    return folder / "core 2.pca"


def test_the_line_integrals_and_geometry_come_back(tmp_path):
    pca(tmp_path, row_offsets=-0.5)
    recording = open_scan(tmp_path)
    np.testing.assert_allclose(recording.read().projections, integrals(row_offsets=-0.5), atol=1e-4)
    setup = recording.setup
    np.testing.assert_allclose(setup.angles, np.radians(DEGREES))
    assert (setup.source_distance, setup.detector_distance) == (12, 6)
    assert (setup.centre_row, setup.centre_column) == (3, 15.5)
    assert setup.pixel_size == pytest.approx([0.3, 0.3])
    assert has_note(recording, "which the images confirm")
    assert not has_note(recording, "did not apply")


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_images_decide_the_sense_and_the_sign_of_the_offset(sign, tmp_path):
    header = HEADER.replace("CalibValue=0.000", "CalibValue=2").replace("=360", f"={360 * sign}")
    setup = open_scan(pca(tmp_path, header, column_offsets=2 * sign)).setup
    assert setup.centre_column == 15.5 + 2 * sign
    assert bool(setup.reverse) == (sign < 0)


def test_the_table_gives_angles_and_times_unless_it_is_cut(tmp_path):
    path = header_alone(tmp_path)
    degrees = 200 + 14.5 * np.arange(VIEWS)
    seconds = 2 * np.arange(VIEWS) + np.arange(VIEWS) % 2
    lines = ["datos|x", "ImgNr\tRotPos\tU\tTime", "1\t7.0\t90\t2024-03-04 13:00:00"]
    for view in range(VIEWS):
        lines.append(f"{view + 1}\t{degrees[view] % 360}\t90\t2024-03-04 14:00:{seconds[view]:02d}")
    path.with_suffix(".pcp").write_text("\n".join(lines))
    raw = read_raw(path, Setup())
    np.testing.assert_allclose(raw.setup.angles, np.radians(degrees))
    np.testing.assert_allclose(raw.stamps.seconds, seconds)

    path.with_suffix(".pcp").write_text("\n".join(lines[:-2]))
    raw = read_raw(path, Setup())
    np.testing.assert_allclose(raw.setup.angles, np.radians(DEGREES))
    assert has_note(raw, "no RotPos for image 23")


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        (HEADER.replace("\n", "\r\n"), "utf-16"),
        (HEADER.replace(".", ","), "utf-8-sig"),
        (HEADER.lower().replace("=", " = "), "utf-8"),
        (HEADER.replace("\n", "\n\n ; FOD=1\n  "), "cp1252"),
    ],
    ids=["utf-16", "decimal commas", "lower case", "empty rows and comments"],
)
def test_a_header_saved_another_way_gives_the_same(header, encoding, tmp_path):
    clean = read_raw(header_alone(tmp_path), Setup())
    saved = read_raw(header_alone(tmp_path, header, encoding), Setup())
    np.testing.assert_equal(vars(saved.setup), vars(clean.setup))
    assert (saved.flats, saved.notes) == (clean.flats, clean.notes)


def test_a_key_that_is_not_applied_is_named(tmp_path):
    header = HEADER.replace("DetectorRot=0.0", "DetectorRot=0.3") + "[DetectorShift]\nEnable=1\n"
    raw = read_raw(header_alone(tmp_path, header), Setup())
    assert has_note(raw, "[Geometry] DetectorRot=0.3")
    assert has_note(raw, "[DetectorShift] Enable=1")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("NumberImages=24\n", "", r"has no \[CT\] NumberImages"),
        ("NumberImages=24", "NumberImages=1e12", "claims"),
        ("Active=0", "Active=1", "only circular"),
        ("FDD=18", "FDD=8", "at least FOD"),
        ("FOD=12.", "FOD=twelve", "must be one number"),
    ],
)
def test_a_wrong_key_is_named(old, new, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        open_scan(header_alone(tmp_path, HEADER.replace(old, new)))


def test_the_spare_image_does_not_hide_a_lost_one(tmp_path):
    path = pca(tmp_path)
    (tmp_path / "core 200007.tif").unlink()
    with pytest.raises(ValueError, match="should be core 200007"):
        open_scan(path)


def test_damage_is_refused_in_one_line(tmp_path, capsys):
    path = pca(tmp_path)
    files.assert_damage_is_refused_or_harmless(path, 12)
    path.write_text(HEADER[: HEADER.index("FreeRay=500") + 10])
    files.assert_commands_refuse(path, "cut short", capsys)
