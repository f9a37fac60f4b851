"""Corrected projections as NXtomo.

Its readers divide by a flat and take the logarithm. So the file holds the transmission, after a dark of zeros
and a flat of ones.
"""

import math
from pathlib import Path

import h5py
import numpy as np

from tomoflow.io.exports.ideal import IdealScan
from tomoflow.io.formats.hdf5.nexus import DARK, FLAT, PROJECTION
from tomoflow.io.stacks import FLOAT32_BYTES
from tomoflow.result.storage import Group
from tomoflow.runtime import files

MAX_LINE_INTEGRAL = 60  # Float32 holds a transmission down to exp(−87), and interpolation may overshoot.
LAYOUT_VERSION = 2.1  # Of the nxtomo package's layout, which has McStas's axes from 2.0 on.
KNOWN_UNIT = "lengths are in mm"  # What a reader notes where its file says so.


def write_nxtomo(path: Path, ideal: IdealScan) -> list[str]:
    """Writes one entry, in which a 2D scan has one row. Returns notes.

    Raises:
        ValueError: If the line integrals are too large to be those of a transmission.
    """
    scan = ideal.correction.scan
    peak = float(max(scan.projections.max(), -scan.projections.min()))
    if peak > MAX_LINE_INTEGRAL:
        raise ValueError(
            f"NXtomo holds the transmission, which vanishes for line integrals over {MAX_LINE_INTEGRAL}, "
            f"and these reach {peak:.3g}; export --show projections to a .tif instead"
        )
    files.require_space(path, FLOAT32_BYTES * math.prod(ideal.geometry.projection_shape))
    with files.replacing(path) as draft, h5py.File(draft, "w") as file:
        file.attrs["default"] = "entry0000"
        _write_entry(_group(file, "entry0000", "NXentry"), ideal)
    if any(KNOWN_UNIT in note for note in scan.notes):
        return []
    return ["NXtomo needs a unit, and the result records none: its lengths are labelled as mm"]


def _write_entry(entry: Group, ideal: IdealScan) -> None:
    entry.attrs.update(
        default="data", definition="NXtomo", version=LAYOUT_VERSION, NeXus_Coordinate_System="McStas"
    )
    entry["definition"] = "NXtomo"
    entry["title"] = "projections corrected by tomoflow"

    instrument = _group(entry, "instrument", "NXinstrument")
    source = _group(instrument, "source", "NXsource")
    if ideal.source_distance is not None:
        _write_quantity(source, "distance", -ideal.source_distance, "mm")  # It lies upstream of the sample.
    detector = _group(instrument, "detector", "NXdetector")
    _write_quantity(detector, "distance", ideal.detector_distance, "mm")
    _write_pixel_size(detector, ideal.geometry.pixel_size)
    _write_frames(detector, ideal)

    sample = _group(entry, "sample", "NXsample")
    sample["name"] = "sample"
    _write_pixel_size(sample, ideal.pixel_size_at_axis)
    degrees = ideal.geometry.angles.rad2deg().numpy()
    _write_quantity(sample, "rotation_angle", np.r_[degrees[0], degrees[0], degrees], "degree")

    plotted = _group(entry, "data", "NXdata")
    plotted.attrs["signal"] = "data"
    for group, name in ((detector, "data"), (detector, "image_key"), (sample, "rotation_angle")):
        group[name].attrs["target"] = group[name].name
        plotted[name] = h5py.SoftLink(group[name].name)


def _write_frames(detector: Group, ideal: IdealScan) -> None:
    keys = np.array([DARK, FLAT] + [PROJECTION] * ideal.geometry.views)
    detector["image_key"] = keys
    detector["image_key_control"] = keys
    frame_shape = (1, *ideal.geometry.detector)[-2:]
    frames = detector.create_dataset("data", (len(keys), *frame_shape), np.float32)
    frames.attrs["interpretation"] = "image"
    frames[0] = np.zeros(frame_shape)
    frames[1] = np.ones(frame_shape)
    for index, projection in enumerate(ideal.projections(), start=2):
        frames[index] = (-projection).exp().reshape(frame_shape).numpy(force=True)


def _write_pixel_size(group: Group, sizes: tuple[float, ...]) -> None:
    _write_quantity(group, "y_pixel_size", sizes[0], "mm")
    _write_quantity(group, "x_pixel_size", sizes[-1], "mm")


def _write_quantity(group: Group, name: str, value: float | np.ndarray, unit: str) -> None:
    group[name] = value
    group[name].attrs["units"] = unit


def _group(parent: Group, name: str, nexus_class: str) -> Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = nexus_class
    return group
