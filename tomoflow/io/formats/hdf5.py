"""Scans in HDF5: Data Exchange (De Carlo et al., 2014), NXtomo, and Diamond Light Source's NeXus."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  Registers the compressions that detectors use.
import numpy as np

from tomoflow.io.lists import suspect_degrees
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import MAX_FRAMES, Raw, Stack, UnusableError, parsing

# The values of NeXus's image_key, which says what each frame shows.
PROJECTION = 0
FLAT = 1
DARK = 2
ALIGNMENT = -1

MILLIMETRES_PER_UNIT = {
    "m": 1e3,
    "cm": 10,
    "mm": 1,
    "um": 1e-3,
    "µm": 1e-3,
    "μm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}
ROTATION_NAME = re.compile("rot|theta|angle", re.IGNORECASE)


def read_hdf5(path: Path) -> Raw:
    """Opens a Data Exchange file, or else the first NeXus detector that has a stack of images."""
    with parsing(path, "an HDF5 file"):
        file = h5py.File(path, "r")  # It stays open for as long as its frames are wanted.
        if isinstance(file.get("exchange/data"), h5py.Dataset):
            return _read_exchange(path, file["exchange"])
        if file.attrs.get("format") == "tomoflow result":
            raise UnusableError(f"{path} is a result, not a scan; open it with export or tomoflow.load")

        detectors = [(entry, detector) for entry in _groups(file) for detector in _detectors(entry)]
        readable = [(entry, detector) for entry, detector in detectors if _has_images(detector)]
        if readable:
            entry_names = {entry.name for entry, _ in readable}
            entry, detector = readable[0]
            return _read_nexus(path, entry, detector, other_entries=len(entry_names) - 1)

        links = [detector.get("data", getlink=True) for _, detector in detectors]
        missing = [link.filename for link in links if isinstance(link, h5py.ExternalLink)]
        if missing:
            raise UnusableError(
                f"{path} keeps its images in {' or '.join(missing)}, which does not open; copy that too"
            )
        raise UnusableError(
            f"{path} has neither /exchange/data nor a NeXus detector with data and image_key; "
            f"it holds {', '.join(file) or 'nothing'}"
        )


def _read_exchange(path: Path, group: Any) -> Raw:
    """Reads the group /exchange, which keeps projections, flats and darks in separate datasets."""
    frames = _exchange_stack(path, group, "data")
    if frames is None:
        raise UnusableError(f"/exchange/data in {path} is empty")
    if "theta" in group:
        angles, notes = _radians(group["theta"])
        setup = Setup(angles=angles)
    else:
        notes = ["the file has no angles: assumed even steps over 180°"]
        setup = Setup(angle_range=180)
    flats = _exchange_stack(path, group, "data_white")
    darks = _exchange_stack(path, group, "data_dark")
    return Raw(frames, setup, flats, darks, tuple(notes))


def _exchange_stack(path: Path, group: Any, name: str) -> Stack | None:
    """One dataset as (frame, row, column), or None if it is missing or empty."""
    dataset = group.get(name)
    if dataset is None or not dataset.size:
        return None
    if dataset.ndim == 2:
        if name == "data":  # A sinogram
            return _stack(path, dataset)
        return Stack.of(path, lambda: dataset[()][None])  # A single flat or dark frame

    axes = _text(dataset.attrs.get("axes", "theta:y:x")).split(":")
    if len(axes) != 3 or not {"y", "x"} < set(axes):
        raise UnusableError(
            f"{dataset.name} has the axes {':'.join(axes)}; they must be y, x and an angle, in any order"
        )
    row_axis = axes.index("y")
    column_axis = axes.index("x")
    (frame_axis,) = {0, 1, 2} - {row_axis, column_axis}
    return _stack(path, dataset, (frame_axis, row_axis, column_axis))


def _read_nexus(path: Path, entry: Any, detector: Any, other_entries: int) -> Raw:
    """Reads a NeXus detector, which keeps all frames in one dataset and tells them apart by image_key."""
    all_frames = _stack(path, detector["data"])
    keys = _values(detector["image_key"])
    if len(keys) != len(all_frames):
        raise UnusableError(
            f"{path} has {len(all_frames)} frames but {len(keys)} image keys; it may be unfinished"
        )
    if "image_key_control" in detector:
        keys = np.where(_values(detector["image_key_control"]) == ALIGNMENT, ALIGNMENT, keys)

    def frames_with(key: int) -> Stack | None:
        indices = np.flatnonzero(keys == key)
        return all_frames.only(indices) if len(indices) else None

    frames = frames_with(PROJECTION)
    if frames is None:
        raise UnusableError(f"{path} holds no projections: no image_key is {PROJECTION}")

    notes = [f"read {detector.name}"]
    if other_entries:
        notes[0] += f", and passed over {other_entries} more entries"
    skipped = int((~np.isin(keys, (PROJECTION, FLAT, DARK))).sum())
    if skipped:
        notes.append(f"left out {skipped} invalid or alignment frames")

    angles, angle_notes = _nexus_angles(entry, keys, views=len(frames))
    pixel_size, pixel_notes = _nexus_pixel_size(detector)
    setup = Setup(angles=angles, pixel_size=pixel_size)
    return Raw(frames, setup, frames_with(FLAT), frames_with(DARK), (*notes, *angle_notes, *pixel_notes))


def _nexus_angles(entry: Any, keys: np.ndarray, views: int) -> tuple[np.ndarray | None, list[str]]:
    """Each projection's angle in radians, if the entry has them, and notes."""
    rotation = _find_rotation(entry, lengths=(len(keys), views))
    if rotation is None:
        return None, []
    angles, notes = _radians(rotation)
    if len(angles) == len(keys):  # The flats and darks have angles too.
        angles = angles[keys == PROJECTION]
    return angles, [f"took the angles from {rotation.name}", *notes]


def _find_rotation(entry: Any, lengths: tuple[int, int]) -> Any:
    """The dataset of angles, whose length is one of `lengths`, or None.

    It is NXtomo's, or else one that is named like an angle and whose values change.
    """
    standard = [parent.get("sample/rotation_angle") for parent in (entry, *_groups(entry))]
    named = []
    for group in _groups(entry):
        named += [group.get(name) for name in sorted(group) if ROTATION_NAME.search(name)]
    for candidate in standard + named:
        fits = isinstance(candidate, h5py.Dataset) and candidate.ndim == 1 and len(candidate) in lengths
        if fits and (candidate in standard or np.ptp(candidate[()]) > 0):
            return candidate
    return None


def _nexus_pixel_size(detector: Any) -> tuple[list[float] | None, list[str]]:
    """A pixel's height and width in mm, if the file gives both in a known unit, and notes."""
    height = detector.get("y_pixel_size")
    width = detector.get("x_pixel_size")
    if all(size is not None and _unit(size) in MILLIMETRES_PER_UNIT for size in (height, width)):
        sizes = [float(_values(size)[0]) * MILLIMETRES_PER_UNIT[_unit(size)] for size in (height, width)]
        if min(sizes) > 0:
            return sizes, ["lengths are in mm"]
    if width is None:
        return None, []
    return None, ["took the pixel's size for 1, since the file's has no value or no known unit"]


def _detectors(entry: Any) -> Iterator[Any]:
    """The groups of an entry's instrument that have an image_key."""
    for parent in (entry, *_groups(entry)):  # A NeXus subentry is one level further down.
        instrument = parent.get("instrument")
        if instrument:
            yield from (group for group in _groups(instrument) if "image_key" in group)


def _has_images(detector: Any) -> bool:
    """Whether the detector's data open, and have three axes."""
    return getattr(detector.get("data"), "ndim", 0) == 3


def _groups(parent: Any) -> list[Any]:
    """The groups directly in `parent`. Links that lead nowhere are passed over."""
    children = [parent.get(name) for name in parent]
    return [child for child in children if isinstance(child, h5py.Group)]


def _stack(path: Path, dataset: Any, axes: tuple[int, ...] | None = None) -> Stack:
    """A dataset as a stack. A virtual one must have all its sources, or they would read as its fill value."""
    if dataset.is_virtual:
        folder = Path(dataset.file.filename).parent
        names = {source.file_name for source in dataset.virtual_sources()} - {"."}
        missing = sorted(name for name in names if not (folder / name).exists())
        if missing:
            raise UnusableError(f"{path} keeps images in {missing[0]}, which is missing; copy that too")
    return Stack.of(path, lambda: dataset, axes)


def _radians(dataset: Any) -> tuple[np.ndarray, list[str]]:
    """A dataset's angles in radians, with a note if its degrees look like radians. No unit means degrees."""
    unit = _unit(dataset) or "degrees"
    values = _values(dataset).astype(np.float64)
    if unit.startswith("rad"):
        return values, []
    if unit.startswith(("deg", "°")):
        return np.radians(values), suspect_degrees(values)
    raise UnusableError(f"{dataset.name} is in {unit!r}; set its units attribute to degrees or radians")


def _values(dataset: Any) -> np.ndarray:
    """All values of a small dataset, along one axis."""
    if dataset.size > MAX_FRAMES:
        raise UnusableError(f"{dataset.name} claims {dataset.size} values; check the file's header")
    return np.ravel(dataset[()])


def _unit(dataset: Any) -> str:
    return _text(dataset.attrs.get("units", ""))


def _text(attribute: Any) -> str:
    """An attribute in lower case, whether it is stored as text, as bytes, or as an array of either."""
    value = np.ravel(attribute)[0]
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip().lower()
