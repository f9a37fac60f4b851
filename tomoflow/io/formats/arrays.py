"""Plain arrays: NumPy's `.npy` and `.npz`."""

import math
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw, Stack, UnusableError, parsing
from tomoflow.runtime import checks, files

SETTINGS = ("beam", "shape", "pixel_size", "voxel_size", "source_distance", "detector_distance")
KEYS = ("projections", "angles", "times", *SETTINGS)


def read_array(path: Path) -> Raw:
    with parsing(path, "a plain .npy array"):
        frames = Stack.of(path, lambda: np.load(path, mmap_mode="r", allow_pickle=False))
        return Raw(frames, flat=np.load(path, mmap_mode="r").ndim == 2)


def read_arrays(path: Path) -> Raw:
    with parsing(path, "an .npz archive of plain arrays"), zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if "projections" not in names:
            raise UnusableError(f"{path} has no projections; it holds {', '.join(names) or 'nothing'}")
        arrays = {key: _member(archive, path, key) for key in KEYS if key in names}
        settings: dict[str, Any] = {
            key: arrays[key]().squeeze().tolist() for key in SETTINGS if key in arrays
        }
        settings |= {key: np.array(arrays[key]()) for key in ("angles", "times") if key in arrays}
        frames, flat = Stack.of(path, arrays["projections"]), arrays["projections"]().ndim == 2
        if isinstance(settings.get("beam"), bytes):
            settings["beam"] = settings["beam"].decode()
        if "shape" in settings:
            settings["shape"] = [int(n) if float(n).is_integer() else n for n in np.ravel(settings["shape"])]
            settings = settings if "pixel_size" in settings else {"voxel_size": 1.0} | settings
    unused = [name for name in names if name not in KEYS]
    notes = (f"ignored these arrays: {', '.join(unused)}",) * bool(unused)
    return Raw(frames, Setup(signal="integrals", **settings), notes=notes, flat=flat)


def _member(archive: zipfile.ZipFile, path: Path, key: str) -> Callable[[], np.ndarray]:
    """A large one that is not compressed stays on disk."""
    entry = archive.getinfo(f"{key}.npy")
    with archive.open(entry) as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        (shape, fortran, dtype), start = header(member), member.tell()
    size = math.prod(shape) * dtype.itemsize
    if dtype.hasobject or size > entry.file_size:
        raise ValueError(f"{key} claims {dtype} of shape {shape}")
    if entry.compress_type == zipfile.ZIP_STORED and size > 2**24:
        with path.open("rb") as file:
            file.seek(
                entry.header_offset + 26
            )  # The lengths of the name and the extra field, which end the header.
            start += entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return lambda: np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C")
    if 2 * size > checks.memory():
        raise UnusableError(
            f"{key} in {path} is compressed, and {checks.gigabytes(size)} unpacked; save it with numpy.savez"
        )
    with archive.open(entry) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    return lambda: array


def write_arrays(path: Path, **arrays: Any) -> None:
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)
