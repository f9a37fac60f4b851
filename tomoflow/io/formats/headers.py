"""Laboratory cone-beam scanners: a text header beside numbered TIFF images. Nikon, and Bruker's SkyScan."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomoflow.io.formats import tiffs
from tomoflow.io.lists import QUOTED_LENGTH, read_list
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw, Stack, UnusableError
from tomoflow.io.text import read_text

NIKON_OFFSETS = (
    "DetectorOffsetX",
    "DetectorOffsetY",
    "CentreOfRotationTop",
    "CentreOfRotationBottom",
    "ObjectOffsetX",
    "ObjectRoll",
    "ObjectTilt",
)
MAX_LOG_BYTES = 2**20  # A larger .log in a folder is not taken for a SkyScan header.
MAX_CAMERA_BINNING = 8
PIXEL_TOLERANCE = 0.01  # Two sizes of a pixel agree if they differ by less than this share.
MICROMETRES_PER_MILLIMETRE = 1000


@dataclass(frozen=True)
class Header:
    """Lines of `key=value`. Case and spaces in a key are ignored. Of a repeated key, the first counts."""

    path: Path
    entries: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Header":
        entries: dict[str, str] = {}
        for line in read_text(path).splitlines():
            key, equals, value = line.partition("=")
            if equals:
                entries.setdefault(_normalised(key), value.strip())
        return cls(path, entries)

    def __contains__(self, key: str) -> bool:
        return _normalised(key) in self.entries

    def text(self, key: str, default: str | None = None) -> str:
        """The value of a key. If it is missing or empty, there must be a `default`."""
        value = self.entries.get(_normalised(key)) or default
        if value is None:
            raise UnusableError(
                f"{self.path} has no {key}, so it is cut short, or not a Nikon or SkyScan header"
            )
        return value

    def number(self, key: str, default: float | None = None) -> float:
        """The value of a key as a finite number, which may have a decimal comma."""
        text = self.text(key, None if default is None else str(default))
        try:
            value = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise UnusableError(f"{key} in {self.path} reads {text[:QUOTED_LENGTH]!r}; it must be one number")
        return value

    def count(self, key: str) -> int:
        """The value of a key as a whole number above zero."""
        value = self.number(key)
        if value < 1 or not value.is_integer():
            raise UnusableError(f"{key} in {self.path} is {value:g}; it must be a whole number above zero")
        return int(value)


def header_in(folder: Path) -> Path | None:
    """The Nikon or SkyScan header in a folder, if there is one."""
    logs = [log for log in sorted(folder.glob("*.log")) if _is_skyscan_log(log)]

    def is_of_reconstruction(log: Path) -> bool:
        """A reconstruction's log repeats the scan's, under a longer name."""
        return any(log != other and log.stem.startswith(other.stem) for other in logs)

    found = sorted(folder.glob("*.xtekct"))
    if not found:
        found = [log for log in logs if not is_of_reconstruction(log)]
    if len(found) > 1:
        raise UnusableError(f"{folder} holds both {found[0].name} and {found[1].name}; name one of them")
    return found[0] if found else None


def read_nikon(path: Path) -> Raw:
    """Opens a Nikon `.xtekct` header and the images that it lists."""
    header = Header.read(path)
    name = header.text("Name", path.stem)
    views = header.count("Projections")
    shape = (views, header.count("DetectorPixelsY"), header.count("DetectorPixelsX"))
    folder = path.parent / header.text("InputFolderName", "").replace("\\", "/")
    if not folder.is_dir():
        folder = path.parent
    separator = header.entries.get("inputseparator", "_")  # It may be present and empty.
    frames, notes = _numbered_images(path, folder, name + separator, shape)

    degrees, angle_notes = _nikon_degrees(header, name, views)
    notes += angle_notes
    offsets = [f"{key}={header.number(key):g}" for key in NIKON_OFFSETS if header.number(key, 0) != 0]
    if offsets:
        notes.append(
            f"did not apply {', '.join(offsets)}; reconstruct finds the axis's offset and tilt itself"
        )

    source_distance = header.number("SrcToObject")
    has_grid = "VoxelsX" in header
    setup = Setup(
        angles=np.radians(degrees),  # Its table turns clockwise from above, which is our sense.
        source_distance=source_distance,
        detector_distance=header.number("SrcToDetector") - source_distance,
        pixel_size=[header.number(f"DetectorPixelSize{axis}") for axis in "YX"],
        shape=[header.count(f"Voxels{axis}") for axis in "ZYX"] if has_grid else None,
        voxel_size=[header.number(f"VoxelSize{axis}") for axis in "ZYX"] if has_grid else None,
    )

    white_level = header.number("WhiteLevel", 0) or None
    units_note = f"lengths are in {header.text('Units', 'mm')}"
    if white_level is not None:
        units_note += f", and the open beam is {white_level:g}"
    return Raw(frames, setup, flats=white_level, notes=(*notes, units_note))


def _nikon_degrees(header: Header, name: str, views: int) -> tuple[np.ndarray, list[str]]:
    """The angles from a list beside the header, with a note; or else the header's even steps."""
    initial = header.number("InitialAngle", 0)
    step = header.number("AngularStep")
    path = header.path
    for angle_file in (
        path.with_name("_ctdata.txt"),
        path.with_name(f"{name}.ang"),
        path.with_suffix(".ang"),
    ):
        if angle_file.is_file():
            degrees = initial + read_list(angle_file, "angle")[:views]
            return degrees, [f"took the angles from {angle_file.name}"]
    return initial + step * np.arange(views), []


def read_skyscan(path: Path) -> Raw:
    """Opens the `.log` of a circular SkyScan scan and the images that it lists."""
    header = Header.read(path)
    source_distance = header.number("Object to Source (mm)")
    source_to_detector = header.number("Camera to Source (mm)")
    views = header.count("Number of Files")
    rows = header.count("Number of Rows")
    columns = header.count("Number of Columns")
    prefix = header.text("Filename Prefix", path.stem)
    frames, notes = _numbered_images(path, path.parent, prefix, (views, rows, columns))

    trajectory = header.text("Scanning Trajectory", "round")
    if trajectory.lower() != "round":
        raise UnusableError(f"{path} is of a {trajectory} scan; only circular ones open")
    if source_distance <= 0:
        raise UnusableError(f"Object to Source in {path} is {source_distance:g}; it must be positive")

    pixel_size = _skyscan_pixel_size(header, source_distance, source_to_detector)
    counterclockwise = header.text("Rotation Direction", "CC").upper() in ("CC", "CCW")
    sense = -1 if counterclockwise else 1
    setup = Setup(
        angles=sense * np.radians(header.number("Rotation Step (deg)")) * np.arange(views),
        source_distance=source_distance,
        detector_distance=source_to_detector - source_distance,
        pixel_size=pixel_size,
        centre_row=header.number("Optical Axis (line)", (rows - 1) / 2),
        signal="transmission",
    )
    return Raw(frames, setup, notes=(*notes, "lengths are in mm"))


def _skyscan_pixel_size(header: Header, source_distance: float, source_to_detector: float) -> float:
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


def _is_skyscan_log(path: Path) -> bool:
    return path.stat().st_size < MAX_LOG_BYTES and "Object to Source (mm)" in Header.read(path)


def _numbered_images(
    header_path: Path, folder: Path, prefix: str, shape: tuple[int, int, int]
) -> tuple[Stack, list[str]]:
    """The TIFF images named `prefix` and a number, and notes. `shape` is the header's (view, row, column).

    If images are missing, the header still gives its geometry, and only reading the stack fails.
    """
    views = shape[0]
    numbered = re.compile(re.escape(prefix) + r"_?\d+", re.IGNORECASE)
    files = [file for file in tiffs.files_in(folder) if numbered.fullmatch(file.stem)]
    if len(files) < views:
        problem = (
            f"{header_path} lists {views} projections, "
            f"but {len(files)} images {prefix}NNNN.tif are beside it; copy the whole folder"
        )
        return Stack(header_path, shape, np.dtype(np.uint16), lambda *_: np.empty(0), absent=problem), []

    frames = tiffs.open_stack(files[:views])
    if frames.shape != shape:
        raise UnusableError(
            f"{header_path} describes frames of {shape[1:]}, but those beside it are {frames.frame_shape}"
        )
    notes = []
    if len(files) > views:
        notes.append(f"passed over {len(files) - views} images after the last projection")
    return frames, notes + tiffs.gap_notes(files)


def _normalised(key: str) -> str:
    """The key in lower case and without spaces."""
    return "".join(key.lower().split())
