"""What NXtomo says of the pixels, the distances, the detector's flips and the rotation axis."""

from typing import Any

import h5py
import numpy as np

from tomoflow.io.formats.hdf5.datasets import millimetres_at, number_at, radians_of, text_of
from tomoflow.io.formats.raw import Doubt, sense_of_rotation
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack

NEGLIGIBLE_PARALLAX = 0.1  # Pixels. A beam whose outer rays stray less across the sample is parallel.
FIRST_MCSTAS_VERSION = 2.0
# What a half turn about x, y or z reverses. McStas has the beam along z, and the ESRF's older axes along x.
MCSTAS_FLIPS = ({"rows"}, {"columns"}, {"rows", "columns"})
ESRF_FLIPS = ({"rows", "columns"}, {"rows"}, {"columns"})


def described(detector: Any, columns: int) -> tuple[Setup, tuple[Doubt, ...], list[str]]:
    """The setup in mm, what is in doubt of it, and notes."""
    setup, notes = _lengths(detector, columns)
    doubts = []
    if setup.source_distance is not None:
        doubts.append(sense_of_rotation("as the file counts its angles"))

    position = number_at(detector, "x_rotation_axis_pixel_position")
    if position:
        middle = (columns - 1) / 2
        meanings = [("from the centre, as nabu counts", middle + position), ("from column 0", position)]
        meanings.sort(key=lambda meaning: abs(meaning[1] - middle))  # The likelier comes first.
        readings = {
            f"{name} (column {column:.2f})": Setup(centre_column=column)
            for name, column in meanings
            if 0 <= column <= columns - 1
        }
        if readings:
            doubts.insert(0, Doubt("x_rotation_axis_pixel_position", readings))
        else:
            notes.append(f"did not apply x_rotation_axis_pixel_position={position:g}: it is off the detector")
    return setup, tuple(doubts), notes


def _lengths(detector: Any, columns: int) -> tuple[Setup, list[str]]:
    """The sample's pixel comes before the detector's, which takes no account of any optics."""
    instrument = detector.parent
    source_distance = abs(millimetres_at(instrument, "source/distance") or 0)
    detector_distance = abs(millimetres_at(detector, "distance") or 0)
    magnification = 1 + detector_distance / source_distance if source_distance else 1

    at_sample = _pixel_size(instrument.parent.get("sample"))
    at_detector = _pixel_size(detector)
    if at_sample is not None:
        notes = ["lengths are in mm, from the sample's pixel size"]
    elif at_detector is not None:
        at_sample = at_detector / magnification
        notes = ["lengths are in mm, from the detector's pixel size"]
    elif "x_pixel_size" in detector or source_distance:
        return Setup(), [
            "took the pixel's size for 1 and the beam as parallel: the file's lengths lack a unit"
        ]
    else:
        return Setup(), []

    if not source_distance:
        if "source/distance" in instrument:
            notes.append("did not apply source/distance, which has no value or no known unit")
        return Setup(pixel_size=at_sample.tolist()), notes
    radius = columns / 2  # In pixels.
    parallax = radius * (radius * at_sample[-1] / source_distance)
    if parallax < NEGLIGIBLE_PARALLAX:
        notes.append(f"took the beam as parallel, since the source is {source_distance:g} mm away")
        return Setup(pixel_size=at_sample.tolist()), notes
    pixel_size = (at_sample * magnification).tolist()
    return Setup(
        source_distance=source_distance, detector_distance=detector_distance, pixel_size=pixel_size
    ), notes


def _pixel_size(group: Any) -> np.ndarray | None:
    """A pixel's height and width in mm, if the group gives the width. The height defaults to it."""
    if group is None:
        return None
    width = millimetres_at(group, "x_pixel_size")
    if width is None:
        return None
    height = millimetres_at(group, "y_pixel_size") or width
    return np.abs([height, width])


def unflipped(frames: Stack, entry: Any, detector: Any) -> tuple[Stack, list[str]]:
    """The frames as an upright detector would have seen them, and notes."""
    reversed_axes: set[str] = set()
    if number_at(detector, "x_flipped"):
        reversed_axes.add("columns")
    if number_at(detector, "y_flipped"):
        reversed_axes.add("rows")

    notes = []
    flips = MCSTAS_FLIPS if _has_mcstas_axes(entry) else ESRF_FLIPS
    for transformation in _transformations(detector):
        axis = _axis_of_half_turn(transformation)
        if axis is None:
            notes.append(f"did not apply {transformation.name}: reconstruct finds the axis's offset and tilt")
        else:
            reversed_axes ^= flips[axis]
    if reversed_axes:
        notes.append(f"reversed the {' and the '.join(sorted(reversed_axes))}, since the detector is flipped")
    return frames.flipped(rows="rows" in reversed_axes, columns="columns" in reversed_axes), notes


def _has_mcstas_axes(entry: Any) -> bool:
    if "NeXus_Coordinate_System" in entry.attrs:
        return text_of(entry.attrs["NeXus_Coordinate_System"]) == "mcstas"
    return float(np.ravel(entry.attrs.get("version", 0))[0]) >= FIRST_MCSTAS_VERSION


def _transformations(detector: Any) -> list[Any]:
    """The detector's turns and shifts that are not zero. The direction of gravity is listed among them."""
    group = detector.get("transformations", {})
    datasets = [group[name] for name in group if number_at(group, name) and name != "gravity"]
    return [dataset for dataset in datasets if isinstance(dataset, h5py.Dataset)]


def _axis_of_half_turn(transformation: Any) -> int | None:
    """0, 1 or 2 if the transformation is half a turn about x, y or z."""
    if text_of(transformation.attrs.get("transformation_type", "")) != "rotation":
        return None
    radians, _ = radians_of(transformation)
    axes = np.flatnonzero(transformation.attrs.get("vector", ()))
    is_half_turn = np.isclose(abs(radians[0]), np.pi)
    return int(axes[0]) if is_half_turn and len(axes) == 1 else None
