"""A Zeiss `.txrm` gives back the line integrals, geometry and times that were written to it."""

import struct

import numpy as np
import pytest
from scipy import ndimage

from tests.io import vendor_files as files
from tests.io.vendor_files import COLUMNS, DEGREES, ROWS, VIEWS, has_note, integrals
from tomoflow import Setup
from tomoflow.io import open_scan
from tomoflow.io.formats import read_raw

FLAT = 30000 + 9000 * np.random.default_rng(0).random((ROWS, COLUMNS))
SECONDS = np.cumsum(np.arange(VIEWS) % 3 + 0.5)


def floats(values):
    return np.asarray(values, "<f4").tobytes()


def integer(value):
    return struct.pack("<I", value)


def txrm(folder, changes=None, projections=None):
    """`changes` replaces streams, and leaves out those that are None."""
    projections = integrals() if projections is None else projections
    views = len(projections)
    dates = [f"03/04/2024 14:00:{second:06.3f}\0\x07x".encode().ljust(40, b"\0") for second in SECONDS]
    streams = {
        "ImageInfo/NoOfImages": integer(views),
        "ImageInfo/ImageHeight": integer(ROWS),
        "ImageInfo/ImageWidth": integer(COLUMNS),
        "ImageInfo/DataType": integer(5),
        "ImageInfo/AcquisitionMode": integer(0),
        "ImageInfo/XrayGeometry": integer(1),
        "ImageInfo/Angles": floats(-np.resize(DEGREES, views)),
        "ImageInfo/PixelSize": floats(200),
        "ImageInfo/OpticalMagnification": floats(4),
        "ImageInfo/StoRADistance": floats([-files.SOURCE] * views),
        "ImageInfo/DtoRADistance": floats([files.DETECTOR] * views),
        "ImageInfo/Date": b"".join(dates).ljust(4096, b"\0"),
        "ReferenceData/Image": floats(FLAT),
        "ReferenceData/DataType": integer(10),
    }
    for view, counts in enumerate((FLAT * np.exp(-projections)).round().astype("<u2")):
        streams[f"ImageData{view // 100 + 1}/Image{view + 1}"] = counts.tobytes()
    streams |= changes or {}
    return files.write_ole(folder / "scan.txrm", {name: data for name, data in streams.items() if data})


def test_the_line_integrals_geometry_and_times_come_back(tmp_path):
    recording = open_scan(txrm(tmp_path))
    np.testing.assert_allclose(recording.read().projections, integrals(), atol=1e-4)
    setup = recording.setup
    np.testing.assert_allclose(setup.angles, np.radians(DEGREES))
    assert (setup.source_distance, setup.detector_distance) == (12, 6)
    assert setup.pixel_size == pytest.approx(0.3)
    assert has_note(recording, "as CIL and mbirjax read it, which the images confirm")
    expected = (SECONDS - SECONDS[0]) / np.ptp(SECONDS) * (VIEWS - 1) / VIEWS
    np.testing.assert_allclose(recording.times, expected, atol=1e-6)


def test_the_images_overrule_the_sense(tmp_path):
    assert open_scan(txrm(tmp_path, {"ImageInfo/Angles": floats(DEGREES)})).setup.reverse


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_images_decide_the_sign_of_the_centre_shift(sign, tmp_path):
    path = txrm(tmp_path, {"ReconSettings/CenterShift": floats(2)}, integrals(column_offsets=2 * sign))
    assert open_scan(path).setup.centre_column == 15.5 + 2 * sign


@pytest.mark.parametrize("step", [1, 0.75])
def test_dithering_is_taken_out_and_the_flat_stays_in_place(step, tmp_path):
    down = step * (np.arange(VIEWS) % 3 - 1)
    right = step * (np.arange(VIEWS) % 5 - 2)
    shifts = {"Alignment/Y-Shifts": floats(down), "Alignment/X-Shifts": floats(right)}
    dithered = integrals(DEGREES, -down, -right)
    expected = integrals()
    if step != 1:  # Interpolation blurs.
        for view in range(VIEWS):
            moved = ndimage.shift(np.exp(-dithered[view]), (down[view], right[view]), order=1, cval=1)
            expected[view] = -np.log(moved)
    recording = open_scan(txrm(tmp_path, shifts, dithered))
    scan = recording.read()
    mask = scan.mask.numpy()
    np.testing.assert_allclose(scan.projections.numpy()[mask], expected[mask], atol=1e-4)
    # The first view moves up by one row and left by two columns, or a little less.
    assert mask[0, :-1, :-2].all()
    assert mask[0].sum() == (ROWS - 1) * (COLUMNS - 2)
    assert has_note(recording, "moved each view")
    part = recording.part(np.array([2, 3]), slice(2, 5))
    np.testing.assert_allclose(part.projections[..., 2:-2], scan.projections[2:4, 2:5, 2:-2])


def test_a_dithered_scan_without_a_reference_finds_its_open_beam(tmp_path):
    right = np.arange(VIEWS) % 3 - 1
    changes = {"ReferenceData/Image": None, "Alignment/X-Shifts": floats(right)}
    path = txrm(tmp_path, changes, integrals(DEGREES, 0, -right) + np.log(FLAT / 30000))
    projections = open_scan(path).read().projections
    np.testing.assert_allclose(projections[..., 1:-1], integrals()[..., 1:-1], atol=0.01)


def test_several_references_and_other_exposures_are_applied(tmp_path):
    seconds = np.linspace(1, 3, VIEWS)
    changes = {
        "ReferenceData/Image": None,
        "MultiReferenceData/Image1": floats(FLAT - 10),
        "MultiReferenceData/Image2": floats(FLAT + 10),
        "MultiReferenceData/DataType": integer(10),
        "MultiReferenceData/ImageInfo/ExpTimes": floats([2, 2]),
        "ImageInfo/ExpTimes": floats(seconds),
    }
    path = txrm(tmp_path, changes, integrals() - np.log(seconds / 2)[:, None, None])
    np.testing.assert_allclose(open_scan(path).read().projections, integrals(), atol=1e-4)


def test_the_units_of_the_motors_are_applied(tmp_path):
    changes = {
        "PositionInfo/AxisNames": b"Sample X\0Sample Theta\0Source Z\0",
        "PositionInfo/AxisUnits": b"um\0rad\0um\0",
    }
    setup = read_raw(txrm(tmp_path, changes), Setup()).setup
    np.testing.assert_allclose(setup.angles, DEGREES)
    assert setup.source_distance == pytest.approx(0.012)


def test_a_parallel_beam_has_the_pixel_of_the_sample(tmp_path):
    setup = open_scan(txrm(tmp_path, {"ImageInfo/XrayGeometry": integer(0)})).setup
    assert setup.source_distance is None
    assert setup.pixel_size == pytest.approx(0.2)


def test_a_stopped_scan_keeps_its_views_and_notes_name_what_is_not_applied(tmp_path):
    projections = np.resize(integrals(), (104, ROWS, COLUMNS))
    changes = {
        "ImageInfo/ImagesTaken": integer(102),
        "ImageInfo/DtoRADistance": floats(np.linspace(6, 7, 104)),
        "ReconSettings/BeamHardening": floats(0.25),
    }
    raw = read_raw(txrm(tmp_path, changes, projections), Setup())
    np.testing.assert_allclose(raw.frames.read_all(), FLAT * np.exp(-projections[:102]), atol=0.5)
    for words in ("after 102 of 104", "DtoRADistance", "BeamHardening=0.25"):
        assert has_note(raw, words)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("ImageInfo/NoOfImages", integer(2**31), "has no ImageData1/Image25"),
        ("ImageInfo/ImageWidth", integer(2**30), "has 512 bytes"),
        ("ImageInfo/DataType", integer(3), "DataType 3"),
        ("ImageInfo/AcquisitionMode", integer(2), "no tomography"),
        ("ImageInfo/Angles", floats([1, 2]), "must hold 24 finite numbers"),
        ("ImageInfo/PixelSize", None, "has no ImageInfo/PixelSize"),
        ("Alignment/X-Shifts", floats([1e9] * VIEWS), "off the detector"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_stream_is_named(name, content, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        open_scan(txrm(tmp_path, {name: content}))


@pytest.mark.parametrize("claim", ["table", "stream"])
def test_a_size_beyond_the_file_is_refused(claim, tmp_path):
    path = txrm(tmp_path)
    content = bytearray(path.read_bytes())
    offset = 64 if claim == "table" else content.index("Date".encode("utf-16-le")) + 120
    content[offset : offset + 4] = integer(2**31)
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"of this size|claims to hold"):
        open_scan(path)


def test_damage_is_refused_in_one_line(tmp_path, capsys):
    path = txrm(tmp_path, {"ImageInfo/XrayGeometry": integer(0)})
    whole = path.read_bytes()
    directory = whole.index("Root Entry".encode("utf-16-le"))
    files.assert_damage_is_refused_or_harmless(path, 30, np.r_[:80, directory : len(whole)])
    path.write_bytes(whole[: len(whole) // 2])
    files.assert_commands_refuse(path, "cut short", capsys)
