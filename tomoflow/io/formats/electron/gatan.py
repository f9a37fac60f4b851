"""Gatan's DigitalMicrograph: a tilt series as one stack in a `.dm3` or `.dm4`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomoflow.io.formats.electron.gatan_tags import TagReader, Tags, tag_at, text_at
from tomoflow.io.formats.electron.tilt_series import completed
from tomoflow.io.formats.raw import Raw, Stamps
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack, UnusableError, parsing

PIXEL_TYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8"}
LENGTH_UNITS = ("pm", "Å", "A", "nm", "µm", "μm", "um", "mm", "m")
DEGREE_UNITS = ("deg", "degree", "degrees", "°")
TRACKING = "ImageTags/Tomography/Tracking data/Online tracking data"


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


def _shape(image: Tags) -> tuple[int, ...]:
    """The file lists the columns first."""
    return tuple(reversed(tag_at(image, "ImageData/Dimensions", {}).values()))


def _tilt_series(path: Path, root: Tags) -> tuple[Tags, list[str]]:
    """The largest stack among the images that are no thumbnails, and a note if there are others."""
    thumbnails = [tag_at(thumbnail, "ImageIndex") for thumbnail in root.get("Thumbnails", {}).values()]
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
    pixel_type = tag_at(image, "ImageData/DataType")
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
    axis = tag_at(image, "ImageTags/Meta Data/Dimension info/2", {})
    degrees = [tag_at(axis, f"Data/{view}") for view in range(views)]
    return degrees if "(deg" in text_at(axis, "Label") and None not in degrees else None


def _tracked_degrees(image: Tags, views: int) -> list[float] | None:
    return _tracked(image, views, "stage angle (degree)")


def _calibrated_degrees(image: Tags, views: int) -> list[float] | None:
    axis = tag_at(image, "ImageData/Calibrations/Dimension/2", {})
    if text_at(axis, "Units").lower() not in DEGREE_UNITS:
        return None
    return [(view - axis["Origin"]) * axis["Scale"] for view in range(views)]


def _planned_degrees(image: Tags, views: int) -> list[float] | None:
    """Even steps, unless the stack has another number of views than was planned."""
    plan = tag_at(image, "ImageTags/Tomography/Tomography setup/Tilt angles", {})
    first = plan.get("Minimum tilt angle (deg)", math.nan)
    last = plan.get("Maximum tilt angle (deg)", math.nan)
    step = plan.get("Tilt angle step (deg)", math.nan)
    degrees = [first + view * step for view in range(views)]
    is_even = text_at(plan, "Tilt model") in ("", "equal")
    return degrees if is_even and abs(degrees[-1] - last) < step / 2 else None


def _tracked(image: Tags, views: int, name: str) -> list[float] | None:
    """A tag of each view's record of tracking, in the order of the stack, if every view has one."""
    records = tag_at(image, TRACKING, {}).values()
    by_view = {tag_at(record, "Index in series"): tag_at(record, name) for record in records}
    values: list[Any] = [by_view.get(view) for view in range(views)]
    # With more records than views, the stack has been thinned, and the indices are of the old one.
    return values if len(by_view) == views and None not in values else None


def _stamps(image: Tags, views: int) -> Stamps | None:
    """The file has no clock for each view, but may have their order."""
    order = _tracked(image, views, "Acquisition index")
    return None if order is None else Stamps(np.array(order, np.float64), "the tag Acquisition index")


def _pixel_size(image: Tags) -> tuple[list[float] | None, str]:
    """A pixel's height and width, if they are lengths in one unit, and a note."""
    axes = [tag_at(image, f"ImageData/Calibrations/Dimension/{axis}", {}) for axis in (1, 0)]
    sizes = [float(axis.get("Scale", 1)) for axis in axes]
    units = [text_at(axis, "Units") for axis in axes]
    if units[0] == units[1] and units[0] in LENGTH_UNITS and all(0 < size < math.inf for size in sizes):
        return sizes, f"lengths are in {units[0]}"
    if not any(units):
        return None, "the file gives no pixel size"
    calibration = " × ".join(f"{size:g} {unit!r}" for size, unit in zip(sizes, units, strict=True))
    return None, f"did not apply the pixel's calibration of {calibration}: it must be lengths in one unit"


def _unapplied(image: Tags) -> list[str]:
    origin = tag_at(image, "ImageData/Calibrations/Brightness/Origin", 0)
    scale = tag_at(image, "ImageData/Calibrations/Brightness/Scale", 1)
    if origin == 0 and scale == 1:
        return []
    return [f"did not apply the brightness's Origin={origin:g}, Scale={scale:g}: the values are as recorded"]
