"""Frames in the formats that viewers open, and a rigid motion as a table."""

import csv
import math
import warnings
from collections.abc import Iterable
from pathlib import Path

import mrcfile
import numpy as np
import tifffile
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.motion import bases
from tomoflow.result import Result
from tomoflow.runtime import checks, files

SUFFIXES = (".tif", ".tiff", ".mrc", ".npy")


def write_flow(path: Path, flow: Tensor, grid: Grid) -> None:
    """Writes fields (time, component, *shape) as ImageJ TIFF, with one channel per component."""
    channels = flow.movedim(1, -3)
    with files.replacing(path) as draft:
        _write_tiff(draft, [channels], channels.shape, grid, "CYX")


def write_frames(path: Path, parts: Iterable[Tensor], count: int, grid: Grid) -> None:
    """Writes `count` frames as float32, with the voxel size where the format has a place for it.

    `parts` are whole frames or slabs of them, in order, so that they need not fit in memory together.
    """
    suffix, shape = checks.one_of(path.suffix.lower(), SUFFIXES, "the file's ending"), (count, *grid.shape)
    files.require_space(path, 4 * math.prod(shape))
    with files.replacing(path) as draft:
        if suffix in (".tif", ".tiff"):
            _write_tiff(draft, parts, shape, grid, "YX")
        elif suffix == ".npy":
            with draft.open("wb") as file:
                np.lib.format.write_array_header_1_0(
                    file, {"descr": "<f4", "fortran_order": False, "shape": shape}
                )
                for part in parts:
                    part.numpy(force=True).astype("<f4").tofile(file)
        else:
            _write_mrc(draft, parts, shape[count == 1 :], grid)


def write_rigid(path: Path, result: Result) -> None:
    """Writes a line of CSV for each time: the coefficients of `Rigid`, with the turns in degrees."""
    if (motion := result.motion) is None or not isinstance(motion.basis, bases.Rigid | bases.Shift):
        kind = "no motion" if motion is None else f"a motion that is not rigid, {motion}"
        raise ValueError(
            f"a table is for a rigid motion, and this result has {kind}; export it to .pvd instead"
        )
    times, ndim = result.times.detach().unique(), result.grid.ndim
    values = (motion.law(times) @ motion.coefficients.detach().cpu().double()).numpy()
    values[:, ndim:] = np.degrees(values[:, ndim:])
    names = [f"shift_{axis}" for axis in "zyx"[-ndim:]] + [f"degrees_about_{axis}" for axis in "zyx"]
    with files.replacing(path) as draft, draft.open("w", newline="") as file:
        rows = (
            [repr(float(value)) for value in (time, *row)]
            for time, row in zip(times.tolist(), values, strict=True)
        )
        csv.writer(file).writerows([["time", *names[: values.shape[1]]], *rows])


def _write_tiff(path: Path, parts: Iterable[Tensor], shape: tuple[int, ...], grid: Grid, planes: str) -> None:
    z, y, x = _sizes(grid)
    # ImageJ ignores the sizes unless they have a unit, and the scan's own is not known.
    metadata = {"axes": "TZ"[: grid.ndim - 1] + planes, "spacing": z, "unit": "unit"}
    pages = (page for part in parts for page in part.float().numpy(force=True).reshape(-1, *shape[-2:]))
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*truncating ImageJ file"
        )  # That is ImageJ's own form beyond 4 GB.
        tifffile.imwrite(
            path,
            pages,
            shape=shape,
            dtype=np.float32,
            imagej=True,
            resolution=(1 / x, 1 / y),
            metadata=metadata,
        )


def _write_mrc(path: Path, parts: Iterable[Tensor], shape: tuple[int, ...], grid: Grid) -> None:
    with mrcfile.new_mmap(path, shape, mrc_mode=2) as file:
        flat, done, low, high, sums = file.data.reshape(-1), 0, math.inf, -math.inf, np.zeros(2)
        for part in parts:
            values = part.float().numpy(force=True).ravel()
            flat[done : (done := done + len(values))] = values
            low, high = min(low, values.min()), max(high, values.max())
            sums += values.sum(dtype=np.float64), np.square(values, dtype=np.float64).sum()
        (mean, square), header = sums / done, file.header
        header.dmin, header.dmax, header.dmean, header.rms = (
            low,
            high,
            mean,
            math.sqrt(max(square - mean**2, 0)),
        )
        file.voxel_size = _sizes(grid)[::-1]


def _sizes(grid: Grid) -> tuple[float, ...]:
    return (grid.voxel_size[0], *grid.voxel_size)[-3:]
