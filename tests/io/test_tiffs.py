"""TIFFs in any compression, and what their names say."""

import numpy as np
import pytest
import tifffile

import tomoflow
from tests.io.balls import assert_shows_the_balls, counts, integrals, parallel, says
from tomoflow import Setup

GOLDEN = np.arange(36) * 90 * (5**0.5 - 1) % 180
TILTS = np.arange(-60, 61, 7.5)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {"compression": "lzw"}),
        ("f8", {"compression": "lzw"}),
        ("f4", {"compression": "zlib", "predictor": True}),
        ("f4", {"compression": "zstd", "tile": (16, 16)}),
        ("f4", {"compression": "packbits"}),
    ],
)
def test_normalised_floats_open_in_any_compression(byteorder, dtype, options, tmp_path):
    inner = integrals(parallel(TILTS, 6))[..., 8:24]  # No row ends in air.
    tifffile.imwrite(tmp_path / "s.tif", np.exp(-inner).astype(dtype), byteorder=byteorder, **options)
    scan = tomoflow.read(tmp_path / "s.tif", Setup(angle_range=120))
    assert scan.projections.numpy() == pytest.approx(inner, abs=1e-6)


def folder_of(folder, names, degrees):
    for name, image in zip(names, counts(parallel(degrees)), strict=True):
        tifffile.imwrite(folder / f"{name}.tif", image)
    tifffile.imwrite(folder / "flat_0.tif", np.full((4, 32), 60000, np.uint16))
    return folder


@pytest.mark.parametrize(
    "name", ["rock_{angle:.4f}_{view:03}", "s2-{view}-{angle:.2f}deg", "{view}_[{angle:+.3f}]"]
)
def test_a_running_number_gives_the_order_and_the_names_give_the_angles(name, tmp_path):
    names = [name.format(angle=angle, view=view) for view, angle in enumerate(GOLDEN)]
    scan = tomoflow.read(folder_of(tmp_path, names, GOLDEN))
    assert_shows_the_balls(scan)
    assert scan.geometry.angles.rad2deg().numpy() % 360 == pytest.approx(GOLDEN, abs=0.01)
    assert says(scan, "the files' names" if "deg" in name else "the files' names, which the images confirm")


@pytest.mark.parametrize(
    "spell",
    [
        "tilt{:g}".format,
        "rock-{:+.1f}".format,
        "rock_{:g}".format,
        lambda angle: f"rock_{angle:g}".replace(".", ","),
        lambda angle: f"rock_{angle:g}".replace("-", "m").replace(".", "p"),
    ],
)
def test_signs_and_decimals_neither_drop_nor_shuffle_views(spell, tmp_path):
    scan = tomoflow.read(folder_of(tmp_path, map(spell, TILTS), TILTS))
    assert scan.geometry.angles.rad2deg().numpy() == pytest.approx(TILTS)
    assert_shows_the_balls(scan)


def test_numbers_that_are_no_angles_are_overruled_by_the_images(tmp_path):
    names = [f"rock_{view}_{1.5 * view:.1f}" for view in range(36)]
    assert_shows_the_balls(tomoflow.read(folder_of(tmp_path, names, np.arange(36) * 10)))


@pytest.mark.parametrize(
    "name",
    [
        lambda view: f"img_{view:04}_15-{7 * view // 60:02}-{7 * view % 60:02}",
        lambda view: f"img_{view:04}_{200 + 37 * view % 50}.2mA",
        lambda view: f"img_{view:04}_{200 + 37 * view % 150}.2",
        "scan1.{}".format,
        "scan_-{:04}".format,
    ],
)
def test_other_numbers_in_the_names_do_no_harm(name, tmp_path):
    assert_shows_the_balls(tomoflow.read(folder_of(tmp_path, map(name, range(36)), np.arange(36) * 10)))
