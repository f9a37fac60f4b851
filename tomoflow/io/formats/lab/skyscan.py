"""Bruker's SkyScan: a `.log` beside numbered TIFF images."""

from pathlib import Path

import numpy as np

from tomoflow.io.formats.header import Header, numbered_files, numbered_images
from tomoflow.io.formats.raw import Raw, sense_of_rotation
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import UnusableError
from tomoflow.io.text import beside

MAX_LOG_BYTES = 2**20  # A larger .log in a folder is not taken for a SkyScan header.
MAX_CAMERA_BINNING = 8
PIXEL_TOLERANCE = 0.01  # Two sizes of a pixel agree if they differ by less than this share.
MICROMETRES_PER_MILLIMETRE = 1000
# The keys that are not applied, each with the value at which it does nothing.
AXIS_KEYS = {"Postalignment": 0.0}
CAMERA_KEYS = {
    "Image Rotation": 0.0,
    "CameraXYRatio": 1.0,
    "Camera X/Y Ratio": 1.0,
    "Image crop origin X": 0.0,
    "Image crop origin Y": 0.0,
}
RESPONSE_KEYS = {"Beam Hardening Correction (%)": 0.0}


def read_skyscan(path: Path) -> Raw:
    """Opens the `.log` of a circular SkyScan scan and the images that it lists."""
    header = Header.read(path)
    source_distance = header.positive("Object to Source (mm)")
    source_to_detector = header.number("Camera to Source (mm)")
    trajectory = header.text("Scanning Trajectory", "round")
    if trajectory.lower() != "round":
        raise UnusableError(f"{path} is of a {trajectory} scan; only circular ones open")

    prefix = header.text("Filename Prefix", path.stem)
    views = _view_count(header, prefix)
    rows = header.count("Number of Rows")
    columns = header.count("Number of Columns")
    frames, notes = numbered_images(path, path.parent, prefix, (views, rows, columns))
    notes += _other_parts(header, prefix)
    notes += _unapplied(header)

    # Public logs say CC, and TIGRE counts their angles upward. It never reads the direction.
    is_usual = header.text("Rotation Direction", "CC").upper() in ("CC", "CCW")
    sense = 1 if is_usual else -1
    setup = Setup(
        angles=sense * np.radians(header.number("Rotation Step (deg)")) * np.arange(views),
        source_distance=source_distance,
        detector_distance=source_to_detector - source_distance,
        pixel_size=_pixel_size(header, source_distance, source_to_detector),
        centre_row=header.number("Optical Axis (line)", (rows - 1) / 2),
        signal="transmission",
    )

    open_beam = _open_beam(header, frames.dtype)
    units_note = "lengths are in mm"
    if open_beam is not None:
        units_note += f", and the open beam is {open_beam:g}"
    doubt = sense_of_rotation("from the Rotation Direction")
    return Raw(frames, setup, flats=open_beam, notes=(*notes, units_note), doubts=(doubt,))


def logs_among(files: list[Path]) -> list[Path]:
    """The logs of scans. That of a reconstruction, or of a part of a scan, has the scan's name and more."""
    logs = [file for file in files if file.suffix.lower() == ".log" and _is_skyscan_log(file)]
    return [
        log for log in logs if not any(log != other and log.stem.startswith(other.stem) for other in logs)
    ]


def _is_skyscan_log(path: Path) -> bool:
    return path.stat().st_size < MAX_LOG_BYTES and "Object to Source (mm)" in Header.read(path)


def _view_count(header: Header, prefix: str) -> int:
    """The header's number of files counts `_arc.tif`, which is no view, unless numbered images fill it."""
    files = header.count("Number of Files")
    images = numbered_files(header.path.parent, prefix)
    last_number = int(images[-1].stem[len(prefix) :].lstrip("_")) if images else 0
    has_arc = beside(header.path, f"{prefix}_arc.tif", f"{prefix}arc.tif") is not None
    if len(images) >= files or (last_number >= files - 1 and not has_arc):  # The numbers start at 0.
        return files
    return max(files - 1, 1)


def _open_beam(header: Header, dtype: np.dtype) -> float | None:
    """The level to which the scanner's flat-field correction scales its 16-bit images."""
    level = header.number("Reference Intensity", 0)
    is_corrected = header.text("Flat Field Correction", "ON").upper() == "ON"
    return level if is_corrected and level > 0 and dtype.kind in "iu" and dtype.itemsize > 1 else None


def _other_parts(header: Header, prefix: str) -> list[str]:
    """Notes, if the log is of one part of a taller or a wider scan."""
    notes = []
    connected = header.number("Number of connected scans", 1)
    if connected > 1:
        notes.append(
            f"read only {prefix}NNNN.tif, one of {connected:g} connected scans at different heights; "
            "name another's own .log to read that one"
        )
    positions = header.number("Number Of Horizontal Offset Positions", 1)
    if positions > 1 or header.text("Camera Offset", "OFF").upper() == "ON":
        notes.append(
            f"the camera had several offset positions; read {prefix}NNNN.tif as the log describes them, "
            "and joined nothing. If they show one side only, state the axis's column by --centre-column"
        )
    return notes


def _unapplied(header: Header) -> list[str]:
    """Notes on the keys that bear on the geometry or the scale, and are not applied."""
    notes = header.unapplied(AXIS_KEYS, "reconstruct finds the axis's offset and tilt itself")
    notes += header.unapplied(CAMERA_KEYS, "the images are taken as they were saved, with square pixels")
    notes += header.unapplied(RESPONSE_KEYS, "reconstruct fits beam hardening itself")
    return notes


def _pixel_size(header: Header, source_distance: float, source_to_detector: float) -> float:
    """The size of a pixel on the detector, in mm.

    The camera's pixel has more digits than the image's, but is before binning and any optics.
    So a multiple of the camera's is taken if it agrees with the image's, and otherwise the image's.
    """
    from_image = header.number("Image Pixel Size (um)") * source_to_detector / source_distance
    unbinned = header.number("Camera Pixel Size (um)", from_image) or from_image
    multiples = unbinned * np.arange(1, MAX_CAMERA_BINNING + 1)
    from_camera = min(multiples, key=lambda size: abs(size - from_image))
    agree = abs(from_camera - from_image) < PIXEL_TOLERANCE * from_image
    return float(from_camera if agree else from_image) / MICROMETRES_PER_MILLIMETRE
