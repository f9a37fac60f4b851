import h5py
import mrcfile
import numpy as np
import pytest

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Setup
from tomoflow.metrics import relative_error
from tomoflow.phantoms import Phantom, shepp_logan

DEGREES = np.arange(12) * 15.0
INTEGRALS = (
    0.1
    * Phantom(shepp_logan, 18)
    .scan(Geometry.parallel(angles(12, 180), (22, 24, 24), (22, 24)))
    .projections.numpy()
)


def test_plain_arrays_give_their_geometry(tmp_path):
    settings = {"source_distance": 100, "detector_distance": 50, "pixel_size": 0.3}
    np.savez(
        tmp_path / "s.npz",
        projections=INTEGRALS,
        angles=np.radians(DEGREES),
        times=DEGREES,
        extra=1,
        **settings,
    )
    scan = tomoflow.read(tmp_path / "s.npz")
    assert (scan.geometry.beam, scan.grid.shape) == ("cone", (22, 24, 24))
    assert scan.grid.voxel_size == pytest.approx([0.2] * 3)
    assert scan.times.tolist() == DEGREES.tolist()
    assert scan.notes == ("ignored these arrays: extra",)


def exchange(path, theta=DEGREES, units=None, axes=None, damage=None, flats=True):
    counts = 100 + 5000 * np.exp(-INTEGRALS)
    if damage is not None:
        counts[3, 4, 0], counts[5, 6, 1] = damage
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts.transpose(1, 0, 2) if axes else counts
        file["exchange/data_dark"] = np.full((2, 22, 24), 100)
        if axes:
            file["exchange/data"].attrs["axes"] = axes
        if flats:
            file["exchange/data_white"] = np.full((3, 22, 24), 5100)
        if theta is not None:
            file["exchange/theta"] = theta
        if units:
            file["exchange/theta"].attrs["units"] = units
    return tomoflow.read(path)


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ({}, None),
        ({"theta": np.radians(DEGREES), "units": np.bytes_("rad")}, None),
        ({"axes": "y:theta:x"}, None),
        ({"theta": None}, "assumed even steps"),
        ({"damage": (0, np.nan)}, "masked 2 dead"),
        ({"flats": False}, "look like transmission"),
    ],
)
def test_data_exchange_gives_line_integrals(settings, note, tmp_path):
    scan = exchange(tmp_path / "s.h5", **settings)
    assert relative_error(scan.projections, INTEGRALS) < 1e-5
    assert scan.geometry.angles.numpy() == pytest.approx(np.radians(DEGREES))
    assert [note in text for text in scan.notes if "averaged" not in text] == [True] * bool(note)


def test_radians_taken_for_degrees_are_noted(tmp_path):
    assert "if they are radians" in exchange(tmp_path / "s.h5", theta=np.radians(DEGREES)).notes[0]


@pytest.mark.parametrize("axis", ["x", "y"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_tilt_series_finds_its_axis_background_and_angles(axis, sign, tmp_path):
    images = sign * 1000 * INTEGRALS - 3000
    mrcfile.write(
        tmp_path / "s.mrc", images.transpose(0, 2, 1).copy() if axis == "x" else images, voxel_size=2.5
    )
    np.savetxt(tmp_path / "s.tlt", DEGREES)
    scan = tomoflow.read(tmp_path / "s.mrc")
    assert relative_error(scan.projections, 1000 * INTEGRALS) < 1e-5
    assert scan.grid.voxel_size == (2.5,) * 3
    assert tomoflow.read(tmp_path / "s.mrc", Setup(tilt_axis=axis)).projections.equal(scan.projections)


def test_the_needle_opens_as_it_is_described(data):
    scan = tomoflow.read(data / "real/needle/HAADF.mrc")
    assert scan.geometry.angles.rad2deg()[[0, -1]].tolist() == pytest.approx([-76, 76])
    assert "along x" in scan.notes[0]
    assert "-31886" in scan.notes[1]


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("white", 5100, 100 + 5000 * np.exp(-INTEGRALS[0])), ("dark", 100, 5100)]
)
def test_a_bad_flat_or_dark_is_left_out_with_a_note(name, good, bad, tmp_path):
    exchange(tmp_path / "s.h5")
    frames = good + np.random.default_rng(0).normal(0, 0.002 * good, (5, 22, 24))
    for spoiled in (False, True):
        frames[3] = bad if spoiled else frames[3]
        with h5py.File(tmp_path / "s.h5", "r+") as file:
            del file[f"exchange/data_{name}"]
            file[f"exchange/data_{name}"] = frames
        scan = tomoflow.read(tmp_path / "s.h5")
        assert np.abs(scan.projections.numpy() - INTEGRALS).max() < 0.01
        assert any("unlike the others: 3" in note for note in scan.notes) == spoiled
