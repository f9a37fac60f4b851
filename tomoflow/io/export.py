"""Frames in the formats that viewers open."""

from pathlib import Path

import mrcfile
import numpy as np
import tifffile

from tomoflow import checks, files
from tomoflow.grid import Grid

SUFFIXES = (".tif", ".tiff", ".mrc", ".npy")


def write_flow(path: Path, flow: np.ndarray, grid: Grid) -> None:
    """Writes fields (time, component, *shape) as ImageJ TIFF, with one channel per component."""
    _write_tiff(path, np.moveaxis(flow, 1, -3), grid, "CYX")


def write_frames(path: Path, frames: np.ndarray, grid: Grid) -> None:
    """Writes frames (time, *shape) as float32, with the voxel size where the format has a place for it."""
    suffix = checks.one_of(path.suffix.lower(), SUFFIXES, "the file's ending")
    frames = frames.astype(np.float32)
    if suffix in (".tif", ".tiff"):
        _write_tiff(path, frames, grid, "YX")
        return
    with files.replacing(path) as draft:
        if suffix == ".npy":
            with draft.open("wb") as file:
                np.save(file, frames)
        else:
            mrcfile.write(draft, frames[0] if len(frames) == 1 else frames, voxel_size=_sizes(grid)[::-1])


def _write_tiff(path: Path, values: np.ndarray, grid: Grid, planes: str) -> None:
    z, y, x = _sizes(grid)
    metadata = {"axes": "TZ"[: grid.ndim - 1] + planes, "spacing": z}
    with files.replacing(path) as draft:
        tifffile.imwrite(
            draft, values.astype(np.float32), imagej=True, resolution=(1 / x, 1 / y), metadata=metadata
        )


def _sizes(grid: Grid) -> tuple[float, ...]:
    return (grid.voxel_size[0], *grid.voxel_size)[-3:]
