"""Nikon: an `.xtekct` header beside numbered TIFF images, and perhaps a list of angles and times."""

from pathlib import Path

import numpy as np

from tomoflow.io.formats.header import Header, numbered_images
from tomoflow.io.formats.raw import Doubt, Raw, Stamps, sense_of_rotation
from tomoflow.io.lists import names_column, read_list
from tomoflow.io.setup import Setup
from tomoflow.io.text import beside

# The keys that are not applied, each with the value at which it does nothing.
AXIS_KEYS = {
    "CentreOfRotationTop": 0.0,
    "CentreOfRotationBottom": 0.0,
    "ObjectOffsetX": 0.0,
    "ObjectRoll": 0.0,
}
RESPONSE_KEYS = {
    "Scattering": 0.0,
    "CoefX0": 0.0,
    "CoefX1": 1.0,
    "CoefX2": 0.0,
    "CoefX3": 0.0,
    "CoefX4": 0.0,
    "Scale": 1.0,
}
REGION_KEYS = {"RegionStartX": 0.0, "RegionStartY": 0.0}
VOLUME_KEYS = {"OffsetX": 0.0, "OffsetY": 0.0, "OffsetZ": 0.0}


def read_nikon(path: Path) -> Raw:
    """Opens a Nikon `.xtekct` header and the images that it lists."""
    header = Header.read(path)
    name = header.text("Name", path.stem)
    views = header.count("Projections")
    rows = header.count("DetectorPixelsY")
    columns = header.count("DetectorPixelsX")
    folder = path.parent / header.text("InputFolderName", "").replace("\\", "/")
    if not folder.is_dir():
        folder = path.parent
    separator = header.entries.get("inputseparator", "_")  # It may be present and empty.
    frames, notes = numbered_images(path, folder, name + separator, (views, rows, columns))

    degrees, angle_notes = _degrees(header, name, views)
    notes += angle_notes
    notes += _unapplied(header)
    doubts = [sense_of_rotation("as CIL and TIGRE read it")]

    # The signs are CIL's. TIGRE's MATLAB reader agrees on the column, but not on the row.
    pixel_height = header.positive("DetectorPixelSizeY")
    pixel_width = header.positive("DetectorPixelSizeX")
    row_offset = header.number("DetectorOffsetY", 0) / pixel_height
    column_offset = -header.number("DetectorOffsetX", 0) / pixel_width
    if row_offset:
        readings = {
            "as CIL reads it": Setup(),
            "as TIGRE's MATLAB reader does": Setup(centre_row=(rows - 1) / 2 - row_offset),
        }
        doubts.append(Doubt("the sign of DetectorOffsetY", readings))

    source_distance = header.number("SrcToObject")
    has_grid = "VoxelsX" in header
    setup = Setup(
        angles=np.radians(degrees),
        source_distance=source_distance,
        detector_distance=header.number("SrcToDetector") - source_distance,
        pixel_size=[pixel_height, pixel_width],
        centre_row=(rows - 1) / 2 + row_offset if row_offset else None,
        centre_column=(columns - 1) / 2 + column_offset if column_offset else None,
        laminography=header.number("ObjectTilt", 0) or None,
        shape=[header.count(f"Voxels{axis}") for axis in "ZYX"] if has_grid else None,
        voxel_size=[header.number(f"VoxelSize{axis}") for axis in "ZYX"] if has_grid else None,
    )

    white_level = header.number("WhiteLevel", 0) or None
    units_note = f"lengths are in {header.text('Units', 'mm')}"
    if white_level is not None:
        units_note += f", and the open beam is {white_level:g}"
    return Raw(
        frames,
        setup,
        flats=white_level,
        notes=(*notes, units_note),
        stamps=_stamps(path, name, views),
        doubts=tuple(doubts),
    )


def _degrees(header: Header, name: str, views: int) -> tuple[np.ndarray, list[str]]:
    """The angles from a list beside the header, with a note; or else the header's even steps.

    The header and `_ctdata.txt` count against our sense of rotation, and an `.ang` counts with it.
    Neither list needs the header's initial angle.
    """
    path = header.path
    angle_list = beside(path, f"{name}.ang", f"{path.stem}.ang")
    if angle_list is not None:
        return read_list(angle_list, "angle")[:views], [f"took the angles from {angle_list.name}"]
    table = _ctdata(path, name)
    if table is not None:
        return -read_list(table, "angle")[:views], [f"took the angles from {table.name}"]
    return -(header.number("InitialAngle", 0) + header.number("AngularStep") * np.arange(views)), []


def _stamps(path: Path, name: str, views: int) -> Stamps | None:
    table = _ctdata(path, name)
    if table is None:
        return None
    try:
        return Stamps(read_list(table, "time")[:views], table.name) if names_column(table, "time") else None
    except ValueError:
        return Stamps(np.empty(0), table.name)  # The recording notes that they are unusable.


def _ctdata(path: Path, name: str) -> Path | None:
    """The scanner's table of each projection's angle and time."""
    return beside(path, f"{name}_ctdata.txt", f"{path.stem}_ctdata.txt", "_ctdata.txt")


def _unapplied(header: Header) -> list[str]:
    """Notes on the keys that bear on the geometry or the scale, and are not applied."""
    notes = header.unapplied(AXIS_KEYS, "reconstruct finds the axis's offset and tilt itself")
    notes += header.unapplied(RESPONSE_KEYS, "reconstruct fits beam hardening and scatter itself")
    notes += header.unapplied(REGION_KEYS, "the images are read whole, and --rows and --columns crop them")
    notes += header.unapplied(VOLUME_KEYS, "the image is centred on the axis, and --shape makes it larger")
    return notes
