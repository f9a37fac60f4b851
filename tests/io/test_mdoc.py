"""SerialEM's .mdoc gives a tilt series its angles, and its order in time."""

import mrcfile
import numpy as np
import pytest

import tomoflow
from tests.io.balls import assert_shows_the_balls, integrals, parallel, says
from tomoflow import Setup

TILTS = np.arange(-60, 61, 15.0)
TAKEN = np.array([8, 6, 4, 2, 0, 1, 3, 5, 7])  # Each tilt's place in a dose-symmetric series.
UPRIGHT = Setup(tilt_axis="y", signal="integrals")
CLOCKS = {
    "DateTime": lambda place: f"{'31-Jan' if place < 2 else '01-Feb'}-24  {(22 + place) % 24:02}:10:00",
    "TimeStamp": lambda place: 120000000 + 40 * place,
    "PriorRecordDose": lambda place: 3 * place,
}


def mdoc_text(views, key="DateTime", title=""):
    sections = [
        f"[ZValue = {z}]\nTiltAngle = {TILTS[view] + 0.01}\n{key} = {CLOCKS[key](TAKEN[view])}\n\n"
        for z, view in enumerate(views)
    ]
    return f"PixelSpacing = 2.5\nImageSize = 32 4\n\n{title}\n\n" + "".join(sections)


def stack(folder, views=slice(None)):
    mrcfile.write(folder / "s.mrc", integrals(parallel(TILTS))[views])
    return folder / "s.mrc"


@pytest.mark.parametrize("key", CLOCKS)
def test_a_dose_symmetric_series_gets_its_order_in_time(key, tmp_path):
    (tmp_path / "s.mrc.mdoc").write_text(mdoc_text(range(9), key))
    scan = tomoflow.read(stack(tmp_path), UPRIGHT)
    assert scan.geometry.angles.rad2deg().numpy() == pytest.approx(TILTS + 0.01)
    assert scan.times.numpy() == pytest.approx(TAKEN / 9)
    assert scan.grid.voxel_size == (2.5,) * 3


def test_a_stack_that_was_sorted_and_thinned_is_matched_by_its_list(tmp_path):
    text = mdoc_text(TAKEN.argsort()).replace("2.5", "1").replace(".01", ",01").lower().replace("\n", "\r\n")
    (tmp_path / "S.mdoc").write_bytes(text.encode("utf-16"))
    np.savetxt(tmp_path / "s.tlt", TILTS[1:])
    scan = tomoflow.read(stack(tmp_path, slice(1, None)), UPRIGHT)
    assert_shows_the_balls(scan)
    assert scan.times.numpy() == pytest.approx(TAKEN[1:] / 8)


def test_the_title_gives_the_tilt_axis(tmp_path):
    title = "[T =     Tilt axis angle = 85.3, binning = 1  spot = 8]"
    (tmp_path / "s.mrc.mdoc").write_text(mdoc_text(range(9), title=title))
    scan = tomoflow.read(stack(tmp_path))
    assert scan.geometry.detector == (32, 4)
    assert says(scan, "along x, and left the other 4.7°")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no section"),
        (mdoc_text(range(5)), "describes 5 images, but its stack has 9"),
        (mdoc_text(range(9)).replace("TiltAngle = 0.01", ""), "has no TiltAngle"),
    ],
    ids=["empty", "cut", "no angle"],
)
def test_a_damaged_mdoc_is_named(text, message, tmp_path):
    (tmp_path / "s.mrc.mdoc").write_text(text)
    with pytest.raises(ValueError, match=message):
        tomoflow.read(stack(tmp_path), UPRIGHT)


@pytest.mark.parametrize("setup", [Setup(angles=np.radians(TILTS + 1.5)), Setup(angle_range=[-60, 60])])
def test_stated_angles_match_a_sorted_stack_to_its_times(setup, tmp_path):
    (tmp_path / "s.mrc.mdoc").write_text(mdoc_text(TAKEN.argsort()))
    assert tomoflow.read(stack(tmp_path), setup.over(UPRIGHT)).times.numpy() == pytest.approx(TAKEN / 9)


@pytest.mark.parametrize(
    "text", [mdoc_text(range(5)), mdoc_text(range(9)).replace("Jan", "Foo")], ids=["cut", "date"]
)
def test_beside_a_list_a_damaged_mdoc_is_only_noted(text, tmp_path):
    (tmp_path / "s.mrc.mdoc").write_text(text)
    np.savetxt(tmp_path / "s.tlt", TILTS)
    scan = tomoflow.read(stack(tmp_path), UPRIGHT)
    assert scan.times.numpy() == pytest.approx(np.arange(9) / 9)
    assert says(scan, "did not apply")
