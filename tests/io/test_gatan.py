"""A `.dm3` or `.dm4` gives back the tilt series, angles and pixel size that were written to it."""

import numpy as np
import pytest

from tests.io import vendor_files as files
from tests.io.vendor_files import COLUMNS, ROWS, has_note, integrals
from tomoflow import Setup
from tomoflow.io import open_scan
from tomoflow.io.formats import read_raw

DEGREES = np.linspace(-60, 60, 13)
UNEVEN = DEGREES + np.sin(DEGREES)
SIGNAL = np.pad(1000 * integrals(DEGREES)[..., 4:-4], [(0, 0), (0, 0), (4, 4)]).round()
COUNTS = (100 + SIGNAL).astype(np.uint16)
ORDER = [*range(12, 6, -1), *range(7)]  # From the middle up, and then from the middle down.
UPRIGHT = Setup(tilt_axis="y")
# The file sorts its tags by name, so that "10" comes before "2".
BY_NAME = dict(sorted((str(view), angle) for view, angle in enumerate(UNEVEN)))
LISTED = {"Meta Data": {"Dimension info": {"2": {"Data": BY_NAME, "Label": "Tilt angle (deg)"}}}}
RECORDS = [
    {"Acquisition index": ORDER[view], "Index in series": view, "stage angle (degree)": UNEVEN[view]}
    for view in np.argsort(ORDER).tolist()
]
TRACKED = {"Tomography": {"Tracking data": {"Online tracking data": RECORDS}}}
PLAN = {"Minimum tilt angle (deg)": -60.0, "Maximum tilt angle (deg)": 60.0, "Tilt angle step (deg)": 10.0}
PLANNED = {"Tomography": {"Tomography setup": {"Tilt angles": PLAN}}}


def dm(path, tags=LISTED, *, counts=COUNTS, order="<", unit="nm", third_unit="", **changes):
    axes = [
        {"Origin": 0.0, "Scale": 0.5, "Units": unit},
        {"Origin": 0.0, "Scale": 0.25, "Units": unit},
        {"Origin": 6.0, "Scale": 10.0, "Units": third_unit},
    ]
    data = {
        "Calibrations": {"Brightness": {"Origin": 0.0, "Scale": 4.0}, "Dimension": axes},
        "Data": counts,
        "DataType": 10,
        "Dimensions": list(counts.shape[::-1]),
    }
    thumbnail = {"ImageData": {"Data": np.zeros(16, np.int32), "DataType": 23, "Dimensions": [4, 4]}}
    root = {
        "ApplicationBounds": (0.0, 0.0, 600.0, 800.0),
        "ImageList": [thumbnail, {"ImageData": data | changes, "ImageTags": tags}],
        "Thumbnails": [{"ImageIndex": 0}],
    }
    return files.write_dm(path, root, order)


@pytest.mark.parametrize(("name", "order"), [("a.dm3", "<"), ("a.dm3", ">"), ("a.DM4", "<")])
def test_the_signal_and_geometry_come_back(name, order, tmp_path):
    recording = open_scan(dm(tmp_path / name, order=order, unit="µm"), UPRIGHT)
    np.testing.assert_allclose(recording.read().projections, SIGNAL, atol=1)
    np.testing.assert_allclose(recording.setup.angles, np.radians(UNEVEN))
    assert recording.setup.pixel_size == [0.25, 0.5]
    assert has_note(recording, "lengths are in µm")
    assert has_note(recording, "Scale=4")
    assert not has_note(recording, "largest stack")


@pytest.mark.parametrize(
    ("tags", "third_unit", "degrees"),
    [(TRACKED, "deg", UNEVEN), ({}, "deg", DEGREES), (PLANNED, "", DEGREES)],
)
def test_other_tags_give_the_angles(tags, third_unit, degrees, tmp_path):
    raw = read_raw(dm(tmp_path / "a.dm4", tags, third_unit=third_unit), UPRIGHT)
    np.testing.assert_allclose(raw.setup.angles, np.radians(degrees))


def test_the_order_of_acquisition_gives_the_times(tmp_path):
    recording = open_scan(dm(tmp_path / "a.dm3", TRACKED), UPRIGHT)
    np.testing.assert_allclose(recording.times, np.array(ORDER) / 13, atol=1e-6)


def test_a_thinned_stack_needs_a_list_of_angles(tmp_path):
    tags = {"Tomography": PLANNED["Tomography"] | TRACKED["Tomography"]}
    with pytest.raises(FileNotFoundError, match="holds no angles"):
        open_scan(dm(tmp_path / "a.dm3", tags, counts=COUNTS[::2]))


def test_a_list_of_angles_overrides_the_tags(tmp_path):
    np.savetxt(tmp_path / "a.tlt", DEGREES)
    raw = read_raw(dm(tmp_path / "a.dm3"), UPRIGHT)
    np.testing.assert_allclose(raw.setup.angles, np.radians(DEGREES))
    assert not has_note(raw, "Dimension info")


def test_the_pixel_turns_with_the_images(tmp_path):
    recording = open_scan(dm(tmp_path / "a.dm3"), Setup(tilt_axis="x"))
    assert recording.geometry.detector == (COLUMNS, ROWS)
    assert recording.setup.pixel_size == [0.5, 0.25]


def test_a_calibration_that_is_no_length_is_named(tmp_path):
    raw = read_raw(dm(tmp_path / "a.dm3", unit="1/nm"), UPRIGHT)
    assert raw.setup.pixel_size is None
    assert has_note(raw, "1/nm")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"counts": COUNTS[0]}, "as one stack"),
        ({"DataType": 3}, "real numbers"),
        ({"Dimensions": [2**30, 2**30, 13]}, "claims"),
    ],
)
def test_what_is_no_tilt_series_is_refused(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        open_scan(dm(tmp_path / "a.dm4", **changes))


@pytest.mark.parametrize("name", ["a.dm3", "a.dm4"])
def test_damage_is_refused_in_one_line(name, tmp_path, capsys):
    path = dm(tmp_path / name)
    whole = path.read_bytes()
    files.assert_damage_is_refused_or_harmless(path, 30)
    path.write_bytes(whole[: len(whole) // 2])
    files.assert_commands_refuse(path, "cut short", capsys)
