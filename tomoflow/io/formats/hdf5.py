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
from tomoflow.io.stacks import MOST_FRAMES, Raw, Stack, UnusableError, parsing

PROJECTION, FLAT, DARK, ALIGNMENT = 0, 1, 2, -1
MILLIMETRES = {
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
ROTATION = re.compile("rot|theta|angle", re.IGNORECASE)


def read_hdf5(path: Path) -> Raw:
    with parsing(path, "an HDF5 file"):
        file = h5py.File(path, "r")  # It stays open for as long as its frames are wanted.
        if isinstance(file.get("exchange/data"), h5py.Dataset):
            return _exchange(path, file["exchange"])
        if file.attrs.get("format") == "tomoflow result":
            raise UnusableError(f"{path} is a result, not a scan; open it with export or tomoflow.load")
        detectors = [(entry, group) for entry in _groups(file) for group in _detectors(entry)]
        whole = [(entry, group) for entry, group in detectors if getattr(group.get("data"), "ndim", 0) == 3]
        if whole:
            return _nexus(path, *whole[0], others=len({entry.name for entry, _ in whole}) - 1)
        links = [group.get("data", getlink=True) for _, group in detectors]
        if missing := [link.filename for link in links if isinstance(link, h5py.ExternalLink)]:
            raise UnusableError(
                f"{path} keeps its images in {' or '.join(missing)}, which does not open; copy that too"
            )
        raise UnusableError(
            f"{path} has neither /exchange/data nor a NeXus detector with data and image_key; "
            f"it holds {', '.join(file) or 'nothing'}"
        )


def _exchange(path: Path, group: Any) -> Raw:
    def stack(name: str) -> Stack | None:
        if (dataset := group.get(name)) is None or not dataset.size:
            return None
        if dataset.ndim == 2:  # A sinogram, or a single flat or dark frame.
            return _stack(path, dataset) if name == "data" else Stack.of(path, lambda: dataset[()][None])
        axes = _text(dataset.attrs.get("axes", "theta:y:x")).split(":")
        if len(axes) != 3 or not {"y", "x"} < set(axes):
            raise UnusableError(
                f"{dataset.name} has the axes {':'.join(axes)}; they must be y, x and an angle, in any order"
            )
        y, x = axes.index("y"), axes.index("x")
        return _stack(path, dataset, (3 - y - x, y, x))

    if (frames := stack("data")) is None:
        raise UnusableError(f"/exchange/data in {path} is empty")
    setup, notes = Setup(angle_range=180), ["the file has no angles: assumed even steps over 180°"]
    if "theta" in group:
        angles, notes = _angles(group["theta"])
        setup = Setup(angles=angles)
    return Raw(frames, setup, stack("data_white"), stack("data_dark"), tuple(notes))


def _nexus(path: Path, entry: Any, detector: Any, others: int) -> Raw:
    everything, keys = _stack(path, detector["data"]), _values(detector["image_key"])
    if len(keys) != len(everything):
        raise UnusableError(
            f"{path} has {len(everything)} frames but {len(keys)} image keys; it may be unfinished"
        )
    if "image_key_control" in detector:
        keys = np.where(_values(detector["image_key_control"]) == ALIGNMENT, ALIGNMENT, keys)
    frames, flats, darks = (
        everything.only(np.flatnonzero(keys == key)) if (keys == key).any() else None
        for key in (PROJECTION, FLAT, DARK)
    )
    if frames is None:
        raise UnusableError(f"{path} holds no projections: no image_key is {PROJECTION}")
    notes = [f"read {detector.name}" + f", and passed over {others} more entries" * bool(others)]
    if skipped := int((~np.isin(keys, (PROJECTION, FLAT, DARK))).sum()):
        notes.append(f"left out {skipped} invalid or alignment frames")
    settings: dict[str, Any] = {}
    if (rotation := _rotation(entry, (len(keys), len(frames)))) is not None:
        angles, said = _angles(rotation)
        settings["angles"], notes = (
            angles[keys == PROJECTION] if len(angles) == len(keys) else angles,
            [*notes, f"took the angles from {rotation.name}", *said],
        )
    sizes = [detector.get(f"{axis}_pixel_size") for axis in "yx"]
    if all(size is not None and _text(size.attrs.get("units", "")) in MILLIMETRES for size in sizes):
        pixel = [float(_values(size)[0]) * MILLIMETRES[_text(size.attrs["units"])] for size in sizes]
        if min(pixel) > 0:
            settings["pixel_size"], notes = pixel, [*notes, "lengths are in mm"]
    if "pixel_size" not in settings and sizes[1] is not None:
        notes.append("took the pixel's size for 1, since the file's has no value or no known unit")
    return Raw(frames, Setup(**settings), flats, darks, tuple(notes))


def _stack(path: Path, dataset: Any, axes: tuple[int, ...] | None = None) -> Stack:
    """Sources that a virtual dataset lacks would silently read as its fill value."""
    if dataset.is_virtual:
        folder = Path(dataset.file.filename).parent
        names = {source.file_name for source in dataset.virtual_sources()} - {"."}
        if missing := sorted(name for name in names if not (folder / name).exists()):
            raise UnusableError(f"{path} keeps images in {missing[0]}, which is missing; copy that too")
    return Stack.of(path, lambda: dataset, axes)


def _groups(parent: Any) -> list[Any]:
    """Links that lead nowhere are passed over."""
    return [group for group in map(parent.get, parent) if isinstance(group, h5py.Group)]


def _detectors(entry: Any) -> Iterator[Any]:
    for parent in (entry, *_groups(entry)):  # A NeXus subentry is one level further down.
        instrument = parent.get("instrument")
        yield from (group for group in (_groups(instrument) if instrument else []) if "image_key" in group)


def _rotation(entry: Any, counts: tuple[int, int]) -> Any:
    """NXtomo's, or else what is named like an angle and has a changing value for each frame or view."""
    standard = [parent.get("sample/rotation_angle") for parent in (entry, *_groups(entry))]
    named = [group.get(name) for group in _groups(entry) for name in sorted(group) if ROTATION.search(name)]
    fitting = (
        item
        for item in standard + named
        if isinstance(item, h5py.Dataset) and item.ndim == 1 and len(item) in counts
    )
    return next((item for item in fitting if item in standard or np.ptp(item[()]) > 0), None)


def _angles(dataset: Any) -> tuple[np.ndarray, list[str]]:
    unit, values = _text(dataset.attrs.get("units", "")) or "degrees", _values(dataset).astype(np.float64)
    if not unit.startswith(("deg", "rad", "°")):
        raise UnusableError(f"{dataset.name} is in {unit!r}; set its units attribute to degrees or radians")
    return (values, []) if unit.startswith("rad") else (np.radians(values), suspect_degrees(values))


def _values(dataset: Any) -> np.ndarray:
    if dataset.size > MOST_FRAMES:
        raise UnusableError(f"{dataset.name} claims {dataset.size} values; check the file's header")
    return np.ravel(dataset[()])


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()
