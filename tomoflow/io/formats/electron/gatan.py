"""Gatan's DigitalMicrograph: a tilt series as one stack in a `.dm3` or `.dm4`, which is a tree of tags."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from tomoflow.io.formats.electron.tilt_series import completed
from tomoflow.io.formats.raw import Raw, Stamps
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack, UnusableError, parsing

Tags: TypeAlias = dict[str, Any]  # A tag without a name is under its place in the group, from "0".

GROUP_TAG = 20
DATA_TAG = 21
STRUCT_TYPE = 15
STRING_TYPE = 18
ARRAY_TYPE = 20
NUMBER_TYPES = {
    2: "i2",
    3: "i4",
    4: "u2",
    5: "u4",
    6: "f4",
    7: "f8",
    8: "u1",
    9: "i1",
    10: "i1",
    11: "i8",
    12: "u8",
}
PIXEL_TYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8"}
MAX_TYPE_LENGTH = 1024  # Integers that describe the type of one tag.
MAX_TEXT_BYTES = 128  # That are read of a unit or a label.
LENGTH_UNITS = ("pm", "Å", "A", "nm", "µm", "μm", "um", "mm", "m")
DEGREE_UNITS = ("deg", "degree", "degrees", "°")
TRACKING = "ImageTags/Tomography/Tracking data/Online tracking data"


@dataclass(frozen=True)
class Block:
    """An array or a text, which stays on disk."""

    path: Path
    offset: int
    size: int
    """In bytes."""
    byte_order: str
    """'<' or '>'"""

    def text(self) -> str:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            content = file.read(min(self.size, MAX_TEXT_BYTES))
        return content.decode("utf-16-le" if self.byte_order == "<" else "utf-16-be", errors="replace")


def read_gatan(path: Path, stated: Setup) -> Raw:
    """Opens a stack in a `.dm3` or `.dm4`. The user's `stated` angles or tilt axis spare it its own."""
    with parsing(path, "a DigitalMicrograph file"):
        with path.open("rb") as file:
            root = TagReader(path, file).group()
        image, notes = _tilt_series(path, root)
        frames = _frames(path, image)
        angles, angle_source = _angles(path, image, len(frames))
        pixel_size, unit_note = _pixel_size(image)
        notes += [unit_note, *_unapplied(image)]
        stamps = _stamps(image, len(frames))

    raw = Raw(frames, Setup(angles=angles, pixel_size=pixel_size), notes=tuple(notes), stamps=stamps)
    raw = completed(raw, path, stated)
    if angles is not None and raw.setup.angles is angles:
        raw = replace(raw, notes=(*raw.notes, f"took the angles from {angle_source}"))
    is_transposed = (stated.tilt_axis or raw.setup.tilt_axis) == "x"
    if pixel_size is not None and is_transposed:
        raw = replace(raw, setup=replace(raw.setup, pixel_size=pixel_size[::-1]))
    return raw


class TagReader:
    """Reads the tree of tags. Its structure is big-endian, and its values are in the header's byte order."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file
        self._file_size = path.stat().st_size
        self._version = self._integer(4)
        if self._version not in (3, 4):
            raise ValueError(f"its version is {self._version}, not 3 or 4")
        self._count_bytes = 4 if self._version == 3 else 8
        self._skip(self._count_bytes)  # The length of the tree.
        self._byte_order = "<" if self._integer(4) else ">"

    def group(self) -> Tags:
        """The group that starts here. Numbers are read, and anything longer is a `Block`."""
        self._skip(2)  # Whether it is sorted, and whether it is shown open.
        tags: Tags = {}
        for place in range(self._integer(self._count_bytes)):
            kind = self._integer(1)
            if kind not in (GROUP_TAG, DATA_TAG):
                raise ValueError(f"there is no tag at byte {self._file.tell() - 1}")
            name = self._read(self._integer(2)).decode("latin-1")
            if self._version == 4:
                self._skip(self._count_bytes)  # The length of the tag.
            tags[name or str(place)] = self.group() if kind == GROUP_TAG else self._value()
        return tags

    def _value(self) -> float | Block:
        mark = self._read(4)
        type_length = self._integer(self._count_bytes)
        if mark != b"%%%%" or not 0 < type_length <= MAX_TYPE_LENGTH:
            raise ValueError(f"there is no value before byte {self._file.tell()}")
        description = [self._integer(self._count_bytes) for _ in range(type_length)]
        size = _size_of(description)
        if description[0] in NUMBER_TYPES:
            return np.frombuffer(self._read(size), self._byte_order + NUMBER_TYPES[description[0]]).item()
        block = Block(self._path, self._file.tell(), size, self._byte_order)
        self._skip(size)
        return block

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._read(size), "big")

    def _read(self, size: int) -> bytes:
        self._require(size)
        return self._file.read(size)

    def _skip(self, size: int) -> None:
        self._require(size)
        self._file.seek(size, 1)

    def _require(self, size: int) -> None:
        end = self._file.tell() + size
        if end > self._file_size:
            raise ValueError(f"a tag runs to byte {end}, but the file has {self._file_size}")


def _size_of(description: list[int]) -> int:
    """The bytes that a value takes, from the integers that describe its type."""
    kind = description[0]
    if kind in NUMBER_TYPES:
        return np.dtype(NUMBER_TYPES[kind]).itemsize
    if kind == STRING_TYPE:
        return description[1]
    if kind == ARRAY_TYPE:  # The type of an element, and then their number.
        return _size_of(description[1:-1]) * description[-1]
    if (
        kind == STRUCT_TYPE
    ):  # A name's length and the number of fields, then each one's name's length and type.
        return sum(_size_of([field]) for field in description[4::2])
    raise ValueError(f"a tag has the unknown type {kind}")


def _find(tags: Tags, route: str, default: Any = None) -> Any:
    """The tag at a route such as "ImageData/DataType", or else the `default`."""
    found: Any = tags
    for name in route.split("/"):
        if not isinstance(found, dict) or name not in found:
            return default
        found = found[name]
    return found


def _text(tags: Tags, route: str) -> str:
    block = _find(tags, route)
    return block.text().strip() if isinstance(block, Block) else ""


def _shape(image: Tags) -> tuple[int, ...]:
    """The file lists the columns first."""
    return tuple(reversed(_find(image, "ImageData/Dimensions", {}).values()))


def _tilt_series(path: Path, root: Tags) -> tuple[Tags, list[str]]:
    """The largest stack among the images that are no thumbnails, and a note if there are others."""
    thumbnails = [_find(thumbnail, "ImageIndex") for thumbnail in root.get("Thumbnails", {}).values()]
    listed = root.get("ImageList", {}).values()
    images = [image for place, image in enumerate(listed) if place not in thumbnails]
    stacks = [image for image in images if len(_shape(image)) == 3]
    if not stacks:
        shapes = ", ".join(str(_shape(image)) for image in images) or "none"
        raise UnusableError(
            f"{path} must hold a stack of (view, row, column), but its images are {shapes}; "
            "save the tilt series as one stack"
        )
    notes = [f"read the largest stack of the file's {len(images)} images"] if len(images) > 1 else []
    return max(stacks, key=lambda image: math.prod(_shape(image))), notes


def _frames(path: Path, image: Tags) -> Stack:
    pixel_type = _find(image, "ImageData/DataType")
    if pixel_type not in PIXEL_TYPES:
        raise UnusableError(f"{path} has pixels of DataType {pixel_type}; save them as real numbers, in grey")
    pixels = image["ImageData"]["Data"]
    dtype = np.dtype(pixels.byte_order + PIXEL_TYPES[pixel_type])
    shape = _shape(image)
    if math.prod(shape) * dtype.itemsize != pixels.size:
        raise ValueError(f"it claims {shape} pixels of {dtype.name}, but has {pixels.size} bytes of them")
    return Stack.of(path, lambda: np.memmap(path, dtype, "r", pixels.offset, shape))


def _angles(path: Path, image: Tags, views: int) -> tuple[np.ndarray | None, str]:
    """Radians from the first of the tags that gives one for each view, and that tag's name."""
    sources = {
        "the tag Dimension info": _listed_degrees,
        "the tag Online tracking data": _tracked_degrees,
        "the calibration of the stack's third axis": _calibrated_degrees,
        "the tag Tomography setup": _planned_degrees,
    }
    for source, read_degrees in sources.items():
        degrees = read_degrees(image, views)
        if degrees is not None:
            if not np.isfinite(degrees).all():
                raise UnusableError(f"{source} in {path} gives angles that are not finite; it is damaged")
            return np.radians(degrees), source
    return None, ""


def _listed_degrees(image: Tags, views: int) -> list[float] | None:
    axis = _find(image, "ImageTags/Meta Data/Dimension info/2", {})
    degrees = [_find(axis, f"Data/{view}") for view in range(views)]
    return degrees if "(deg" in _text(axis, "Label") and None not in degrees else None


def _tracked_degrees(image: Tags, views: int) -> list[float] | None:
    return _tracked(image, views, "stage angle (degree)")


def _calibrated_degrees(image: Tags, views: int) -> list[float] | None:
    axis = _find(image, "ImageData/Calibrations/Dimension/2", {})
    if _text(axis, "Units").lower() not in DEGREE_UNITS:
        return None
    return [(view - axis["Origin"]) * axis["Scale"] for view in range(views)]


def _planned_degrees(image: Tags, views: int) -> list[float] | None:
    """Even steps, unless the stack has another number of views than was planned."""
    plan = _find(image, "ImageTags/Tomography/Tomography setup/Tilt angles", {})
    first = plan.get("Minimum tilt angle (deg)", math.nan)
    last = plan.get("Maximum tilt angle (deg)", math.nan)
    step = plan.get("Tilt angle step (deg)", math.nan)
    degrees = [first + view * step for view in range(views)]
    is_even = _text(plan, "Tilt model") in ("", "equal")
    return degrees if is_even and abs(degrees[-1] - last) < step / 2 else None


def _tracked(image: Tags, views: int, name: str) -> list[float] | None:
    """A tag of each view's record of tracking, in the order of the stack, if every view has one."""
    records = _find(image, TRACKING, {}).values()
    by_view = {_find(record, "Index in series"): _find(record, name) for record in records}
    values: list[Any] = [by_view.get(view) for view in range(views)]
    # With more records than views, the stack has been thinned, and the indices are of the old one.
    return values if len(by_view) == views and None not in values else None


def _stamps(image: Tags, views: int) -> Stamps | None:
    """The file has no clock for each view, but may have their order."""
    order = _tracked(image, views, "Acquisition index")
    return None if order is None else Stamps(np.array(order, np.float64), "the tag Acquisition index")


def _pixel_size(image: Tags) -> tuple[list[float] | None, str]:
    """A pixel's height and width, if they are lengths in one unit, and a note."""
    axes = [_find(image, f"ImageData/Calibrations/Dimension/{axis}", {}) for axis in (1, 0)]
    sizes = [float(axis.get("Scale", 1)) for axis in axes]
    units = [_text(axis, "Units") for axis in axes]
    if units[0] == units[1] and units[0] in LENGTH_UNITS and all(0 < size < math.inf for size in sizes):
        return sizes, f"lengths are in {units[0]}"
    if not any(units):
        return None, "the file gives no pixel size"
    calibration = " × ".join(f"{size:g} {unit!r}" for size, unit in zip(sizes, units, strict=True))
    return None, f"did not apply the pixel's calibration of {calibration}: it must be lengths in one unit"


def _unapplied(image: Tags) -> list[str]:
    origin = _find(image, "ImageData/Calibrations/Brightness/Origin", 0)
    scale = _find(image, "ImageData/Calibrations/Brightness/Scale", 1)
    if origin == 0 and scale == 1:
        return []
    return [f"did not apply the brightness's Origin={origin:g}, Scale={scale:g}: the values are as recorded"]
