"""The NeXus files that the Core Imaging Library (CIL) writes. Its vectors are (x, y, z), in any one unit."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tomoflow.io.formats.hdf5.datasets import as_stack, text_of, values_of
from tomoflow.io.formats.raw import Raw
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack, UnusableError

ENTRY = "/entry1/tomo_entry"
UPWARD = np.array([0.0, 0.0, 1.0])
NOTABLE_SLANT = 0.01  # Degrees, by which the detector may be out of square without a note.


def read_cil(path: Path, file: Any, within: str) -> Raw | None:
    """Reads CIL's `AcquisitionData`, with its geometry."""
    data = file.get(f"{ENTRY}/data/data")
    if data is None or "data_type" not in data.attrs or not f"{ENTRY}/data/data".startswith(within):
        return None
    if text_of(data.attrs["data_type"]) != "acquisitiondata":
        raise UnusableError(f"{path} holds an image from CIL, not a scan; save the AcquisitionData")
    frames = _frames(path, data)
    config = file[f"{ENTRY}/config"]
    is_2d = data.ndim == 2

    def vector(name: str, default: np.ndarray = UPWARD) -> np.ndarray:
        """With three components. A 2D geometry leaves out whatever points upward."""
        if name not in config:
            return default
        components = values_of(config[name]).astype(np.float64)
        return np.pad(components, (0, 3 - len(components)))

    axis = _unit(vector("rotation_axis/direction"))
    radians = _radians(config["angles"])
    if axis @ UPWARD < 0:
        axis = -axis
        radians = -radians
    origin = text_of(data.attrs.get("panel_origin", "bottom-left"))
    to_next_column = _unit(vector("detector/direction_x")) * (-1 if "right" in origin else 1)
    to_next_row = _unit(vector("detector/direction_y")) * (-1 if "top" in origin else 1)
    normal = np.cross(to_next_column, to_next_row)

    # The central ray runs through `pivot` on the axis, and `outward` points along it.
    pivot = vector("rotation_axis/position")
    distances: dict[str, Any] = {}
    if text_of(data.attrs["geometry"]) == "cone":
        source = vector("source/position")
        along_axis = np.linalg.lstsq(np.stack([axis, normal], 1), source - pivot, rcond=None)[0][0]
        pivot = pivot + along_axis * axis
        outward = _unit(source - pivot)
        distances["source_distance"] = float(np.linalg.norm(source - pivot))
    else:
        outward = _unit(vector("ray/direction"))
    from_detector = pivot - vector("detector/position")
    detector_distance = float(from_detector @ normal / (outward @ normal))
    if distances:
        distances["detector_distance"] = detector_distance
    met = from_detector - detector_distance * outward  # From the detector's centre.

    # Our columns and rows run along these two, so the frames are reversed where CIL's run against them.
    sideways = _unit(np.cross(outward, axis))
    rising = np.cross(sideways, outward)
    frames = frames.flipped(rows=to_next_row @ rising < 0, columns=to_next_column @ sideways < 0)
    pixel_width = float(data.attrs["pixel_size_h"])
    pixel_height = float(data.attrs.get("pixel_size_v", pixel_width))
    rows, columns = frames.frame_shape
    lean = math.degrees(math.asin(outward @ axis))
    setup = Setup(
        angles=radians + math.atan2(outward[0], outward[1]),
        pixel_size=pixel_width if is_2d else [pixel_height, pixel_width],
        centre_row=None if is_2d else (rows - 1) / 2 + float(met @ rising) / pixel_height,
        centre_column=(columns - 1) / 2 + float(met @ sideways) / pixel_width,
        laminography=lean if abs(lean) > NOTABLE_SLANT else None,
        **distances,
    )

    notes = ["read CIL's AcquisitionData, in its own unit of length"]
    if to_next_column @ sideways < 0:
        notes.append("reversed the columns, so that the image has CIL's axes")
    alignment = min(abs(to_next_column @ sideways), abs(to_next_row @ rising), 1)
    slant = math.degrees(math.acos(alignment))
    if slant > NOTABLE_SLANT:
        notes.append(
            f"did not apply a slant of the detector by {slant:.2g}°: reconstruct finds the axis's tilt"
        )
    return Raw(frames, setup, notes=tuple(notes), is_2d=is_2d)


def _frames(path: Path, data: Any) -> Stack:
    """The array by its named axes. A compressed one holds integers, which are value · scale + offset."""
    names = [text_of(data.attrs[f"dim{axis}"]) for axis in range(data.ndim)]
    wanted = ["angle", "horizontal"] if data.ndim == 2 else ["angle", "vertical", "horizontal"]
    if sorted(names) != sorted(wanted):
        raise UnusableError(
            f"{path} has the axes {', '.join(names)}; save one channel, with the axes {', '.join(wanted)}"
        )
    frames = as_stack(path, data, tuple(names.index(name) for name in wanted))
    if "scale" not in data.attrs:
        return frames
    scale = float(data.attrs["scale"])
    offset = float(data.attrs["offset"])
    return frames.converted(
        np.dtype(np.float32), lambda stored: ((stored - offset) / scale).astype(np.float32)
    )


def _radians(dataset: Any) -> np.ndarray:
    angles = values_of(dataset).astype(np.float64) + float(dataset.attrs.get("initial_angle", 0))
    is_in_radians = text_of(dataset.attrs.get("angle_unit", "degree")).startswith("rad")
    return angles if is_in_radians else np.radians(angles)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
