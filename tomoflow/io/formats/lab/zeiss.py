"""Zeiss Xradia: a `.txrm`, which is an OLE file with one stream for each image and each setting."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomoflow.io.formats.header import Header
from tomoflow.io.formats.lab.zeiss_streams import Streams
from tomoflow.io.formats.raw import Doubt, Raw, Stamps, sense_of_rotation
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack, UnusableError, parsing
from tomoflow.io.text import clock_seconds

DATA_TYPES = {5: "<u2", 10: "<f4"}
TOMOGRAPHY_MODE = 0  # Of ImageInfo/AcquisitionMode.
CONE_BEAM = 1  # Of ImageInfo/XrayGeometry.
IMAGES_PER_FOLDER = 100
MILLIMETRES = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "nm": 1e-6}
RADIANS = {"deg": math.pi / 180, "rad": 1.0}
TOLERANCE = 1e-3  # Distances or exposures are the same if they differ by less than this share.
DATE = re.compile(r"\d\d/\d\d/\d{2,4} \d\d:\d\d:\d\d(?:\.\d+)?")
# The keys that are not applied, each with the value at which it does nothing.
VOLUME_KEYS = {"ReconSettings/RotationAngle": 0.0}
RESPONSE_KEYS = {"ReconSettings/BeamHardening": 0.0}


def read_zeiss(path: Path, stated: Setup) -> Raw:
    """Opens a `.txrm`. The user's `stated` settings bear only on its notes."""
    with parsing(path, "a Zeiss .txrm file"):
        streams = Streams(path)
        frames, notes = _projections(streams)
        views, _, columns = frames.shape
        flats, exposures = _reference(streams, frames)
        frames, alignment_notes = _aligned(streams, frames, flats, exposures, stated)
        setup, geometry_notes = _geometry(streams, views)
        notes += alignment_notes + geometry_notes + _unapplied(streams)

        # In a parallel beam the other sense only mirrors the image, so no test can tell.
        is_cone = setup.source_distance is not None
        doubts = [sense_of_rotation("as CIL and mbirjax read it")] if is_cone else []
        centre_shift = streams.number("AutoRecon/CenterShift", streams.number("ReconSettings/CenterShift", 0))
        if centre_shift:
            middle = (columns - 1) / 2
            setup = replace(setup, centre_column=middle - centre_shift)
            readings = {
                "as mbirjax reads it": Setup(),
                "as tomojax reads it": Setup(centre_column=middle + centre_shift),
            }
            doubts.append(Doubt("the sign of CenterShift", readings))
        stamps = _stamps(streams, views)
    return Raw(frames, setup, flats=flats, notes=tuple(notes), stamps=stamps, doubts=tuple(doubts))


def _projections(streams: Streams) -> tuple[Stack, list[str]]:
    """The images as recorded, and a note if the scan was stopped early."""
    mode = streams.integer("ImageInfo/AcquisitionMode", TOMOGRAPHY_MODE)
    if mode != TOMOGRAPHY_MODE:
        raise UnusableError(
            f"{streams.path} holds no tomography, since its AcquisitionMode is {mode}; "
            "name the .txrm of the projections"
        )
    planned = streams.integer("ImageInfo/NoOfImages")
    views = min(streams.integer("ImageInfo/ImagesTaken", planned) or planned, planned)
    names = []
    for view in range(views):
        names.append(f"ImageData{view // IMAGES_PER_FOLDER + 1}/Image{view + 1}")
        if names[-1] not in streams:
            raise UnusableError(f"{streams.path} lists {views} images, but has no {names[-1]}; it is damaged")
    shape = (streams.integer("ImageInfo/ImageHeight"), streams.integer("ImageInfo/ImageWidth"))
    frames = _images(streams, names, shape, streams.integer("ImageInfo/DataType"))
    notes = [f"the scan was stopped after {views} of {planned} views"] if views < planned else []
    return frames, notes


def _images(streams: Streams, names: list[str], shape: tuple[int, int], data_type: int) -> Stack:
    """The stack of the streams with those `names`, each of `shape` (row, column)."""
    if data_type not in DATA_TYPES:
        raise UnusableError(
            f"{streams.path} has images of DataType {data_type}; only 5 (uint16) and 10 (float32) open"
        )
    dtype = np.dtype(DATA_TYPES[data_type])
    for name in names:
        if streams.size(name) != math.prod(shape) * dtype.itemsize:
            raise UnusableError(
                f"{name} in {streams.path} has {streams.size(name)} bytes, "
                f"which are not {shape[0]} × {shape[1]} pixels of {dtype.name}; it is damaged"
            )

    def load(indices: np.ndarray, rows: slice) -> np.ndarray:
        images = (np.frombuffer(streams.read(names[index]), dtype).reshape(shape) for index in indices)
        return np.stack([image[rows].copy() for image in images])

    return Stack(streams.path, (len(names), *shape), dtype, load)


def _reference(streams: Streams, frames: Stack) -> tuple[Stack | None, np.ndarray]:
    """The flats, if there are any, and each view's exposure as a multiple of theirs, (view,)."""
    same_exposure = np.ones(len(frames))
    if "ReferenceData/Image" in streams:
        folder = "ReferenceData"
        names = [f"{folder}/Image"]
    else:
        folder = "MultiReferenceData"
        names = []
        while f"{folder}/Image{len(names) + 1}" in streams:
            names.append(f"{folder}/Image{len(names) + 1}")
    if not names:
        return None, same_exposure
    data_type = streams.integer(f"{folder}/DataType", streams.integer("ImageInfo/DataType"))
    flats = _images(streams, names, frames.frame_shape, data_type)

    flat_seconds = streams.number(f"{folder}/ImageInfo/ExpTimes", streams.number(f"{folder}/ExpTime", 0))
    seconds = streams.numbers("ImageInfo/ExpTimes", len(frames), 0)
    if flat_seconds <= 0 or seconds.min() <= 0 or np.allclose(seconds, flat_seconds, rtol=TOLERANCE):
        return flats, same_exposure
    return flats, seconds / flat_seconds


def _aligned(
    streams: Streams, frames: Stack, flats: Stack | None, exposures: np.ndarray, stated: Setup
) -> tuple[Stack, list[str]]:
    """The frames at the flats' exposure, with the scanner's dithering and drift taken out, and notes.

    The detector's pattern does not move with the sample. So a frame is divided by the flat before it is
    moved, and multiplied by it afterwards. Pixels that come from beyond the detector are NaN.
    """
    views, height, width = frames.shape
    row_shifts = streams.numbers("Alignment/Y-Shifts", views, 0)
    column_shifts = streams.numbers("Alignment/X-Shifts", views, 0)
    largest_shift = max(np.abs(row_shifts).max(), np.abs(column_shifts).max())
    if largest_shift >= max(height, width):
        raise UnusableError(
            f"{streams.path} shifts a view by {largest_shift:g} pixels, off the detector; it is damaged"
        )
    notes = []
    if (exposures != 1).any():
        notes.append("scaled each view to the exposure of the reference image")
    if largest_shift:
        notes.append(f"moved each view by its X-Shifts and Y-Shifts, up to {largest_shift:.3g} pixels")
        if any(images is not None for images in (stated.flats, stated.darks, stated.mask)):
            notes.append("did not move the given flats, darks or mask with the views")
    if not notes:
        return frames, notes

    flat = np.ones((height, width), np.float32) if flats is None else flats.mean()
    flat = np.where(flat > 0, flat, np.nan)
    saturation = np.iinfo(frames.dtype).max if frames.dtype.kind == "u" else np.inf

    def load(indices: np.ndarray, rows: slice) -> np.ndarray:
        wanted_rows = np.arange(height)[rows]
        aligned = np.empty((len(indices), len(wanted_rows), width), np.float32)
        for place, view in enumerate(indices):
            counts = frames.load(np.array([view]), slice(None))[0]
            with np.errstate(all="ignore"):
                transmission = np.where(counts == saturation, np.nan, counts / flat) / float(exposures[view])
                moved = _moved(transmission, row_shifts[view], wanted_rows)
                moved = _moved(moved.T, column_shifts[view], np.arange(width)).T
                aligned[place] = moved * flat[rows]
        return aligned

    return replace(frames, dtype=np.dtype(np.float32), load=load), notes


def _moved(image: np.ndarray, shift: float, rows: np.ndarray) -> np.ndarray:
    """Some `rows` of an image whose content has moved to higher rows by `shift`, interpolated linearly."""
    whole, fraction = divmod(float(shift), 1)
    sources = rows - int(whole)

    def taken(indices: np.ndarray) -> np.ndarray:
        values = image[indices.clip(0, len(image) - 1)]
        values[(indices < 0) | (indices >= len(image))] = np.nan
        return values

    if fraction == 0:
        return taken(sources)
    return (1 - fraction) * taken(sources) + fraction * taken(sources - 1)


def _geometry(streams: Streams, views: int) -> tuple[Setup, list[str]]:
    """The angles, distances and pixel size, and notes. The file's angles count against our sense."""
    angles = -streams.numbers("ImageInfo/Angles", views) * _unit(streams, "Sample Theta", RADIANS, "deg")
    # PixelSize is measured at the sample, so it includes the binning and the optical magnification.
    micrometres = streams.number("ImageInfo/PixelSize")
    if micrometres <= 0:
        raise UnusableError(f"ImageInfo/PixelSize in {streams.path} is {micrometres:g}; it must be positive")
    voxel_size = micrometres * MILLIMETRES["um"]
    setup = Setup(angles=angles, pixel_size=voxel_size, signal="transmission")
    notes = ["lengths are in mm"]

    has_source = streams.number("ImageInfo/StoRADistance", 0) != 0
    is_cone = streams.integer("ImageInfo/XrayGeometry", CONE_BEAM if has_source else 0) == CONE_BEAM
    if not is_cone:
        return setup, [*notes, "took the beam as parallel, since the file describes no cone"]

    # The distances are positions along the beam, so the source's is negative.
    unit = _unit(streams, "Source Z", MILLIMETRES, "mm")
    distances = []
    for name in ("ImageInfo/StoRADistance", "ImageInfo/DtoRADistance"):
        per_view = unit * np.abs(streams.numbers(name, views))
        distances.append(float(np.median(per_view)))
        if np.ptp(per_view) > TOLERANCE * distances[-1]:
            notes.append(f"did not apply the changes of {np.ptp(per_view):.3g} mm in {name}: took its median")
    source_distance, detector_distance = distances
    if source_distance == 0:
        raise UnusableError(f"ImageInfo/StoRADistance in {streams.path} is 0; a cone beam needs a distance")
    magnification = (source_distance + detector_distance) / source_distance
    setup = replace(
        setup,
        source_distance=source_distance,
        detector_distance=detector_distance,
        pixel_size=voxel_size * magnification,
    )
    return setup, notes


def _unit(streams: Streams, motor: str, factors: dict[str, float], usual: str) -> float:
    """The factor for the unit in which the file gives a motor's position, or else for the `usual` unit."""
    motors = streams.texts("PositionInfo/AxisNames")
    units = streams.texts("PositionInfo/AxisUnits")
    is_listed = motor in motors and len(motors) == len(units)
    unit = units[motors.index(motor)] if is_listed else usual
    for name, factor in factors.items():
        if unit.strip().lower().startswith(name):
            return factor
    raise UnusableError(f"{streams.path} gives {motor} in {unit[:20]!r}; only {', '.join(factors)} are known")


def _stamps(streams: Streams, views: int) -> Stamps | None:
    """Each view's date. Stray bytes lie between them."""
    name = "ImageInfo/Date"
    if name not in streams:
        return None
    dates = DATE.findall(" ".join(streams.texts(name)))[:views]
    try:
        seconds = clock_seconds(dates) if dates else np.empty(0)
    except ValueError:
        seconds = np.empty(0)  # The recording notes that they are unusable.
    return Stamps(seconds, name)


def _unapplied(streams: Streams) -> list[str]:
    """Notes on the settings of Zeiss's own reconstruction, which are not applied."""
    lines = [f"{key}={streams.number(key, usual)}" for key, usual in (VOLUME_KEYS | RESPONSE_KEYS).items()]
    header = Header.of(streams.path, "\n".join(lines))
    notes = header.unapplied(VOLUME_KEYS, "the image is not turned about the axis")
    notes += header.unapplied(RESPONSE_KEYS, "reconstruct fits beam hardening itself")
    return notes
