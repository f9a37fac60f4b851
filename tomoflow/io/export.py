"""Frames in the formats that viewers open."""

from pathlib import Path

import mrcfile
import numpy as np
import tifffile

from tomoflow import checks, files
from tomoflow.grid import Grid

SUFFIXES = (".tif", ".tiff", ".mrc", ".npy")


def write_frames(path: Path, frames: np.ndarray, grid: Grid) -> None:
    """Writes frames (time, *shape) as float32, with the voxel size where the format has a place for it."""
    suffix, frames = (
        checks.one_of(path.suffix.lower(), SUFFIXES, "the file's ending"),
        frames.astype(np.float32),
    )
    z, y, x = (grid.voxel_size[0], *grid.voxel_size)[-3:]
    with files.replacing(path) as draft:
        if suffix == ".npy":
            with draft.open("wb") as file:
                np.save(file, frames)
        elif suffix == ".mrc":
            mrcfile.write(draft, frames[0] if len(frames) == 1 else frames, voxel_size=(x, y, z))
        else:
            metadata = {"axes": "TZYX" if grid.ndim == 3 else "TYX", "spacing": z}
            tifffile.imwrite(draft, frames, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)
