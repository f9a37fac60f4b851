"""What the layouts in HDF5 say of the geometry, and files in no known layout."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.spatial.transform import Rotation

import tomoflow
from tests.io.balls import TABLE, assert_shows_the_balls, cone, counts, integrals, parallel, says
from tomoflow import Geometry, Setup
from tomoflow.cli import main

DEGREES = np.arange(36) * 10.0
PARALLEL = parallel(DEGREES)
WHOLE_TURN = Setup(angle_range=360)


def written(path, datasets):
    """A dataset is an array, or a pair of an array and its attributes."""
    with h5py.File(path, "w") as file:
        for name, content in datasets.items():
            values, attributes = content if isinstance(content, tuple) else (content, {})
            group = file.require_group(name) if values is None else file.create_dataset(name, data=values)
            group.attrs.update(attributes)
    return path


def nxtomo(folder, frames, more):
    datasets = {
        "entry/instrument/detector/data": np.concatenate([np.full_like(frames[:1], 60000), frames]),
        "entry/instrument/detector/image_key": [1] + [0] * 36,
        "entry/sample/rotation_angle": [0, *DEGREES],
    }
    more = {f"entry/{name}".replace("~", "instrument/detector"): value for name, value in more.items()}
    return tomoflow.read(written(folder / "s.nx", datasets | more))


def length(value, unit):
    return value, {"units": unit}


def half_turn_about(vector):
    return 180.0, {"transformation_type": "rotation", "units": "deg", "vector": vector}


def test_the_sample_s_pixel_comes_first_and_a_far_source_gives_a_parallel_beam(tmp_path):
    lengths = {
        "sample/x_pixel_size": length(10, "um"),
        "~/x_pixel_size": length(100, "um"),
        "~/distance": length(5, "mm"),
        "instrument/source/distance": length(-50, "m"),
    }
    scan = nxtomo(tmp_path, counts(PARALLEL), lengths)
    assert scan.geometry.beam == "parallel"
    assert scan.grid.voxel_size == pytest.approx([0.01] * 3)
    assert_shows_the_balls(scan)


@pytest.mark.parametrize(
    "pixel", [{"~/x_pixel_size": length(200, "µm")}, {"sample/x_pixel_size": length(5e-5, "m")}]
)
def test_a_near_source_gives_a_cone(pixel, tmp_path):
    distances = {"~/distance": length(1.2, "cm"), "instrument/source/distance": length(-4, "mm")}
    scan = nxtomo(tmp_path, counts(cone(DEGREES)), pixel | distances)
    assert scan.grid.voxel_size == pytest.approx([0.05] * 3)
    assert_shows_the_balls(scan)


MCSTAS = {"": (None, {"NeXus_Coordinate_System": "McStas"})}


@pytest.mark.parametrize(
    ("axes", "datasets"),
    [
        (2, {"~/x_flipped": True, "~/y_flipped": False}),
        (1, {"~/y_flipped": True}),
        (2, {"~/transformations/rz": half_turn_about((0, 0, 1))}),
        (1, {"~/transformations/ry": half_turn_about((0, 1, 0))}),
        (2, MCSTAS | {"~/transformations/ry": half_turn_about((0, 1, 0))}),
        (1, MCSTAS | {"~/transformations/rx": half_turn_about((1, 0, 0))}),
        ((1, 2), MCSTAS | {"~/transformations/rz": half_turn_about((0, 0, 1))}),
    ],
)
def test_a_flipped_detector_is_set_upright(axes, datasets, tmp_path):
    scan = nxtomo(tmp_path, np.flip(counts(PARALLEL), axes), datasets)
    assert_shows_the_balls(scan)
    part = tomoflow.read(tmp_path / "s.nx", Setup(rows=slice(0, 3), columns=slice(2, 20)))
    assert part.projections.equal(scan.projections[:, :3, 2:20])


@pytest.mark.parametrize(("stated", "words"), [(-2.0, "from the centre"), (13.5, "from column 0")])
@pytest.mark.parametrize("degrees", [DEGREES, DEGREES / 2], ids=["whole turn", "half turn"])
def test_the_stated_axis_counts_from_where_the_images_say(stated, words, degrees, tmp_path):
    wide = Geometry.parallel(np.radians(degrees), (4, 32, 32), (4, 42))
    offset = wide.cropped(slice(None), slice(7, 39))  # The axis is at column 13.5.
    more = {"~/x_rotation_axis_pixel_position": stated, "sample/rotation_angle": [0, *degrees]}
    scan = nxtomo(tmp_path, counts(offset), more)
    assert_shows_the_balls(scan)
    assert says(scan, words)


def test_nexus_gives_its_stamps_and_names_what_it_does_not_apply(tmp_path):
    more = {
        "~/start_time": [0, *(100 + np.arange(36) // 4)],  # The clock ticks once in four views.
        "~/transformations/roll": (0.3, half_turn_about((1, 0, 0))[1]),
        "sample/z_translation": np.arange(37),
    }
    scan = nxtomo(tmp_path, counts(PARALLEL), more)
    assert scan.times.numpy() == pytest.approx(np.arange(36) / 36)
    assert says(scan, "took the times")
    assert says(scan, "did not apply /entry/instrument/detector/transformations/roll")
    assert says(scan, "did not apply /entry/sample/z_translation")


def test_aps_keeps_angles_levels_and_stamps_outside_the_exchange(tmp_path):
    datasets = {
        "exchange/data": 4000 + counts(parallel(40 + DEGREES), 50000),
        "exchange/data_dark": np.zeros((1, 4, 32), np.uint16),
        "process/acquisition/dark_fields/dark_field_value": [4000],
        "process/acquisition/flat_fields/flat_field_value": [54000],
        "process/acquisition/rotation/rotation_start": [40.0],
        "process/acquisition/rotation/rotation_step": [10.0],
        "defaults/HDF5FrameLocation": [b"/exchange/data_dark"] + [b"/exchange/data"] * 36,
        "defaults/NDArrayTimeStamp": [0, *(7 + np.arange(36.0) ** 2)],
        "measurement/instrument/detector/pixel_size": [3.45],
    }
    scan = tomoflow.read(written(tmp_path / "s.h5", datasets))
    assert_shows_the_balls(scan)
    assert scan.times.numpy() == pytest.approx(np.arange(36) ** 2 / 35 / 36)
    assert says(scan, "pixel_size=3.45")


@pytest.mark.parametrize("open_beam", [40000, 65000], ids=["some wrap around", "all wrap around"])
def test_counts_that_are_stored_as_int16_are_unsigned(open_beam, tmp_path):
    weak = (open_beam * np.exp(-integrals(PARALLEL) / 2)).astype(np.uint16)
    datasets = {
        "exchange/data": weak.view(np.int16),
        "exchange/data_white": np.full((2, 4, 32), open_beam, np.uint16).view(np.int16),
        "exchange/theta": DEGREES,
    }
    scan = tomoflow.read(written(tmp_path / "s.h5", datasets))
    assert scan.projections.numpy() == pytest.approx(integrals(PARALLEL) / 2, abs=1e-4)


def cil_integrals(source, centre, across, up, axis):
    """Ray by ray in CIL's own terms: the balls turn anticlockwise about `axis` through the origin."""
    upright = Rotation.from_euler("x", -np.arcsin(axis[1]))  # The axis leans only along y.
    pixels = centre + 0.2 * (
        (np.arange(20) - 9.5)[:, None, None] * up + (np.arange(32) - 15.5)[:, None] * across
    )
    rays = (pixels - source) / np.linalg.norm(pixels - source, axis=-1, keepdims=True)
    total = np.zeros((36, 20, 32))
    for view, degrees in enumerate(DEGREES + 15):
        for value, z, y, x, radius in TABLE.tolist():
            ball = (upright * Rotation.from_euler("z", degrees, degrees=True)).apply([x, y, z]) * 0.05
            distances = np.linalg.norm(np.cross(ball - source, rays), axis=-1) / 0.05
            total[view] += 2 * value * np.sqrt(np.maximum(radius**2 - distances**2, 0))
    return total


@pytest.mark.parametrize("origin", ["bottom-left", "top-right"])
@pytest.mark.parametrize("axis", [(0, 0, 1), (0, 0.6, 0.8)], ids=["upright", "leaning"])
def test_cil_s_cone_keeps_the_axes_of_its_image(origin, axis, tmp_path):
    vectors = {
        "source/position": np.array([0, -4, 0]),
        "detector/position": np.array([0.4, 12, 0]),
        "detector/direction_x": np.array([1, 0, 0]),
        "detector/direction_y": np.array([0, 0, 1]),
        "rotation_axis/direction": np.array(axis),
    }
    values = cil_integrals(*vectors.values())
    if origin == "top-right":
        values = values[:, ::-1, ::-1]
    attributes = {"dim0": "vertical", "dim1": "angle", "dim2": "horizontal", "panel_origin": origin}
    attributes |= {
        "data_type": "AcquisitionData",
        "geometry": "cone",
        "pixel_size_h": 0.2,
        "pixel_size_v": 0.2,
    }
    attributes |= {"scale": 4e4, "offset": 10}
    datasets = {f"config/{name}": vector for name, vector in vectors.items()} | {
        "config/rotation_axis/position": np.zeros(3),
        "config/angles": (DEGREES, {"angle_unit": "degree", "initial_angle": 15}),
        "data/data": ((4e4 * values + 10).round().astype(np.uint16).transpose(1, 0, 2), attributes),
    }
    path = written(
        tmp_path / "s.nxs", {f"entry1/tomo_entry/{name}": value for name, value in datasets.items()}
    )
    scan = tomoflow.read(path)
    exact = integrals(scan.geometry)  # These are means over each pixel, and CIL's are at its centre.
    assert np.linalg.norm(scan.projections.numpy() - exact) < 0.03 * np.linalg.norm(exact)
    assert not says(scan, "did not apply")


def test_the_only_stack_opens_and_one_of_several_can_be_named(tmp_path):
    stack = integrals(PARALLEL)
    others = {"scan/exposure": 0.1, "preview": stack[0]}
    assert_shows_the_balls(tomoflow.read(written(tmp_path / "a.h5", others | {"scan/x": stack}), WHOLE_TURN))

    path = written(tmp_path / "b.h5", {"before/x": 0 * stack, "after/x": stack})
    for inside in ("/after/x", "after"):
        assert_shows_the_balls(tomoflow.read(f"{path}:{inside}", WHOLE_TURN))
    with pytest.raises(ValueError, match=r"/after/x, /before/x; name one, as in b\.h5:/after/x"):
        tomoflow.read(path)
    with pytest.raises(ValueError, match="has no /later; it holds /after/x"):
        tomoflow.read(f"{path}:/later")
    assert main(["reconstruct", f"{path}:/after/x", "--out", str(path), "--force"]) == 1


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("rows", [0, slice(None)], ids=["sinogram", "stack"])
def test_a_plain_mat_gives_its_only_array(version, rows, tmp_path):
    values = integrals(PARALLEL)[:, rows]
    if version == "5":
        scipy.io.savemat(tmp_path / "s.mat", {"p": values, "exposure": 0.1, "angles": DEGREES})
    else:
        written(tmp_path / "s.mat", {"p": values.T, "exposure": [[0.1]]})
    for name in ("s.mat", "s.mat:p"):
        assert (tomoflow.read(tmp_path / name, WHOLE_TURN).projections.numpy() == values).all()


def test_an_axis_near_the_edge_is_believed_if_the_images_show_it(tmp_path):
    wide = Geometry.parallel(np.radians(DEGREES), (4, 32, 32), (4, 54))
    offset = wide.cropped(slice(None), slice(0, 32))  # The axis is at column 26.5.
    assert_shows_the_balls(nxtomo(tmp_path, counts(offset), {"~/x_rotation_axis_pixel_position": 11.0}))


@pytest.mark.parametrize("rows", [0, slice(None)], ids=["radon", "TIGRE"])
def test_the_angles_in_a_mat_show_that_its_views_come_last(rows, tmp_path):
    values = integrals(PARALLEL)[:, rows]
    scipy.io.savemat(tmp_path / "s.mat", {"p": np.moveaxis(values, 0, -1), "theta": DEGREES})
    assert (tomoflow.read(tmp_path / "s.mat", WHOLE_TURN).projections.numpy() == values).all()
