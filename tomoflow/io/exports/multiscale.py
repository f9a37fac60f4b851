"""Frames as OME-Zarr, with a pyramid of ever coarser copies for napari and other viewers."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.grid import Grid, pooled
from tomoflow.io.stacks import FLOAT32_BYTES
from tomoflow.runtime import files

# OME-Zarr 0.4, on Zarr's format 2, opens in more viewers than its successors do.
OME_VERSION = "0.4"
ZARR_FORMAT = 2
STORE_MARKERS = (".zgroup", ".zarray", "zarr.json")  # A Zarr store has one of these files at its top.
COARSEST_SIZE = 256  # Voxels. The pyramid ends where no axis is longer.
SHORTEST_HALVED = 16  # Voxels. A shorter axis is kept as it is.
CHUNK_SIZE = 1024  # Voxels along y and x. A chunk lies in one slice, as viewers ask for them.


def is_store(path: Path) -> bool:
    """Whether `path` is a folder that is itself a Zarr store, and not a link to one."""
    return not path.is_symlink() and any((path / name).is_file() for name in STORE_MARKERS)


def write_ome_zarr(path: Path, parts: Iterable[Tensor], times: Sequence[float], grid: Grid) -> list[str]:
    """Writes a frame for each of `times` as float32, with the axes (t, [z,] y, x). Returns notes.

    `parts` are whole frames or slabs of them, in order, so that they need not fit in memory together.
    """
    import zarr  # Only those who write a store wait for it.

    factors = _pyramid(grid.shape)
    shapes = [tuple((grid.shape // factor).tolist()) for factor in factors]
    files.require_space(path.with_name(".draft"), FLOAT32_BYTES * len(times) * sum(map(math.prod, shapes)))
    first_time, time_step, notes = _time_axis(times)
    with files.replacing_folder(path) as draft:
        group = zarr.open_group(draft, mode="w", zarr_format=ZARR_FORMAT)  # type: ignore[arg-type]
        levels = [_create_level(group, str(index), len(times), shape) for index, shape in enumerate(shapes)]
        _fill(levels[0], parts)
        for index in range(1, len(levels)):
            _fill_from_finer(levels[index], levels[index - 1])

        axes = [{"name": "t", "type": "time"}]
        axes += [{"name": name, "type": "space"} for name in "zyx"[-grid.ndim :]]
        datasets = [
            {"path": str(index), "coordinateTransformations": _placement(grid, factor, first_time, time_step)}
            for index, factor in enumerate(factors)
        ]
        name = path.name.partition(".")[0]
        image: Any = {"version": OME_VERSION, "name": name, "axes": axes, "datasets": datasets}
        group.attrs.update({"multiscales": [image], "times": list(times)})
    return notes


def _pyramid(shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each level, how many voxels of the frame make one of its own along each axis."""
    factors = [np.ones(len(shape), int)]
    while max(sizes := shape // factors[-1]) > COARSEST_SIZE:
        factors.append(factors[-1] * np.where(sizes >= SHORTEST_HALVED, 2, 1))
    return factors


def _time_axis(times: Sequence[float]) -> tuple[float, float, list[str]]:
    """The first time, the step and notes. OME-Zarr knows only even steps, so other times are counted."""
    if len(times) == 1:
        return times[0], 1.0, []
    step = (times[-1] - times[0]) / (len(times) - 1)
    if step > 0 and np.allclose(np.diff(times), step, rtol=1e-3, atol=0):
        return times[0], step, []
    return (
        0.0,
        1.0,
        ["the times do not rise evenly, so t counts the frames; the attribute 'times' lists them"],
    )


def _placement(grid: Grid, factor: np.ndarray, first_time: float, time_step: float) -> list[dict[str, Any]]:
    """The map from a level's indices to the result's times and coordinates."""
    voxel_size = factor * grid.voxel_size
    first_centre = (voxel_size - grid.extent) / 2
    return [
        {"type": "scale", "scale": [time_step, *voxel_size.tolist()]},
        {"type": "translation", "translation": [first_time, *first_centre.tolist()]},
    ]


def _create_level(group: Any, name: str, count: int, shape: tuple[int, ...]) -> Any:
    leading = [1] * (len(shape) - 1)
    return group.create_array(
        name,
        shape=(count, *shape),
        chunks=(*leading, *(min(size, CHUNK_SIZE) for size in shape[-2:])),
        dtype="<f4",
        fill_value=0,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


def _fill(level: Any, parts: Iterable[Tensor]) -> None:
    written = 0  # Along the frames' first axis, over all frames.
    for part in parts:
        frame, start = divmod(written, level.shape[1])
        level[frame, start : start + len(part)] = part.float().numpy(force=True)
        written += len(part)


def _fill_from_finer(level: Any, finer: Any) -> None:
    """Averages blocks of the finer level, a chunk's depth at a time. An odd last voxel is left out."""
    count, depth, *others = level.shape
    depth_factor, *other_factors = np.floor_divide(finer.shape[1:], level.shape[1:]).tolist()
    covered = [slice(size * factor) for size, factor in zip(others, other_factors, strict=True)]
    for frame in range(count):
        for start in range(0, depth, level.chunks[1]):
            end = min(start + level.chunks[1], depth)
            slab = finer[frame, start * depth_factor : end * depth_factor, *covered]
            level[frame, start:end] = pooled(torch.from_numpy(slab), (end - start, *others)).numpy()
