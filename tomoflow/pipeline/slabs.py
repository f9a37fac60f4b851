"""Scans that do not fit in memory: the motion from a binned copy, and then the image slab by slab."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.io import Recording
from tomoflow.methods.compensation.fbp import Plan
from tomoflow.methods.compensation.unwarping import widest_spacing
from tomoflow.operators.backprojection import Movement, shadow_matrices
from tomoflow.result import Callback, History, Result, SequenceResult
from tomoflow.result.result import set_residual
from tomoflow.runtime import checks, distributed, files
from tomoflow.runtime.checkpoints import Loop

__all__ = ["binning", "needed", "write"]

FILTER = "shepp-logan"
FLOAT_BYTES = 4

# The copies that a reconstruction in memory holds at its peak.
IMAGE_COPIES = 20
SCAN_COPIES = 16
GATHERED_COPIES = 3  # Of the whole scan, which the first process needs to save a result.
# The copies that the work on one slab holds.
SLAB_COPIES = 3
VIEW_COPIES = 20
MOST_VIEWS = 32  # That are filtered at once. They also get no more than a third of the memory.

LIBRARY_BYTES = 3e8  # That load on the way, beside what the process has already.
LIBRARIES_LEFT = 0.2  # The part of those that is still reserved once the motion has been found.
ADVICE_MARGIN = 1.5  # An error asks for this many times the memory that is missing.

MOTION_SIZE = 128  # Voxels across a volume, beyond which the fit of a motion gains little.
LEAST_BINNING = 1.25
BINNING_GROWTH = 1.1  # From one factor that is tried to the next.
FEWEST_VOXELS = 8  # Along the longest side of the binned volume.
SPARE_ROWS = 2  # That are read on each side of a slab's shadow.

# The diagnostics of faults that are corrected in the binned scan, but not in the slabs.
UNCORRECTED_FAULTS = frozenset({"beam_level", "beam_fading", "beam_flicker", "rings", "hardening"})


def needed(geometry: Geometry) -> float:
    """Estimates the memory that reconstructing a scan whole takes.

    Args:
        geometry: The scan's geometry, with the grid of its image.

    Returns:
        The peak in bytes, in each process of the job.
    """
    scan_copies = max(SCAN_COPIES / distributed.size(), GATHERED_COPIES)
    voxels = math.prod(geometry.grid.shape)
    pixels = math.prod(geometry.projection_shape)
    return float(FLOAT_BYTES * (IMAGE_COPIES * voxels + scan_copies * pixels))


def binning(recording: Recording, memory: float) -> float:
    """Chooses how much to bin a scan, so that its motion can be found within a budget of memory.

    Args:
        recording: The scan, as `tomoflow.io.open_scan` opens it. No image is read.
        memory: The budget for the whole process, in bytes.

    Returns:
        The factor for `recording.read`. It is 1 if the whole scan fits, and no slabs are needed.

    Raises:
        ValueError: If the budget is too small for the program itself, for a 2D scan, for one slab, or for
            the scan at any binning.
    """
    geometry = recording.geometry
    room = distributed.agreed(_room(memory), "min")
    if needed(geometry) <= room:
        return 1
    if geometry.grid.ndim == 2:
        raise ValueError(
            f"a slice needs {checks.gigabytes(needed(geometry) + memory - room)}; allow that, or bin it"
        )
    _layout(geometry, room)  # Refuses now, before the motion is looked for, if not even one slab fits.
    factor = max(max(geometry.grid.shape[1:]) / MOTION_SIZE, LEAST_BINNING)
    while needed(geometry.binned(factor)) > room:
        factor *= BINNING_GROWTH
        if factor > max(geometry.grid.shape) / FEWEST_VOXELS:
            raise ValueError(
                f"{geometry.views} views do not fit in {checks.gigabytes(memory)} at any binning; "
                f"allow more, or take fewer views"
            )
    return factor


@torch.no_grad()
def write(
    recording: Recording,
    found: Result,
    path: str | os.PathLike[str],
    memory: float,
    callback: Callback = None,
) -> None:
    """Saves the result of a binned scan, with the image that `fbp` gives at full size for its motion.

    The image goes to the file slab by slab. Inside `checkpointed`, the slabs that are done outlast a crash.
    In a job of several processes all call this, and take the slabs in turn; the first one writes.

    Args:
        recording: The scan at full size, as `tomoflow.io.open_scan` opens it.
        found: The result of the binned scan, which gives the motion and the corrected geometry.
        path: The HDF5 file to write. Until it is whole, its name has '.partial' appended.
        memory: The budget for the whole process, in bytes.
        callback: Receives a `Progress` each time that every process has finished a slab.

    Raises:
        ValueError: If `found` has no single motion for all views, or the budget is too small for one slab.
    """
    path = files.require_writable(path)
    whole = recording.geometry
    coarse = found.scan.geometry
    if isinstance(found, SequenceResult) or found.difference is not None or coarse.views != whole.views:
        raise ValueError(
            f"{found.method} gives no one motion for all views, which slabs need; bin the scan instead"
        )
    # The geometry that was found, with the pixels and voxels of the whole scan.
    factors = torch.tensor(whole.detector, dtype=torch.float64) / torch.tensor(coarse.detector)
    geometry = replace(
        coarse, grid=whole.grid, detector=whole.detector, steps=coarse.steps / factors[:, None]
    )
    plan = Plan.of(geometry, recording.times, found.motion, FILTER, found.image)
    like = found.image.new_zeros(())  # Keeps the device and type, since `found` now goes to the CPU.
    residual = found.relative_residual
    found = found.gathered()

    depth = whole.grid.shape[0]
    rank = distributed.rank()
    processes = distributed.size()
    room = distributed.agreed(_room(memory, loaded=True), "min")
    thickness, views_at_once = _layout(geometry, room)
    thickness = _even_thickness(depth / processes, thickness)

    draft = path.with_name(f"{path.name}.partial")
    history = History(callback)
    checksum = float(found.image.abs().sum(dtype=torch.float64))
    loop = Loop("slabs", f"slabs of {whole.grid.shape}", checksum)
    kept = loop.saved["done"] if loop.saved and draft.exists() else 0
    done = int(distributed.agreed(kept, "min"))
    try:
        if done == 0 and rank == 0:
            _create(draft, whole.grid.shape)
        while done < depth:
            start = min(done + thickness * rank, depth)
            end = min(start + thickness, depth)
            # The slabs get no lasting name, so that each is freed as soon as it is written.
            for slab in distributed.in_turn(
                _slab(recording, geometry, plan, start, end, views_at_once, like)
            ):
                _write_slab(draft, slab, start)
                start += len(slab)
                del slab
            done = min(done + thickness * processes, depth)
            loop.keep(partial(dict, done=done), now=True)
            history.record("slabs", done / depth, found, residual=residual)
    except BaseException:
        if not loop.is_kept and rank == 0:
            draft.unlink(missing_ok=True)
        raise
    if rank == 0:
        _complete(draft, _on_full_grid(found, whole.grid, plan, float(factors[-1]), memory))
        draft.replace(path)


def _on_full_grid(found: Result, grid: Grid, plan: Plan, factor: float, memory: float) -> Result:
    """What is stored beside the full image: the binned result, with the full grid and a note of that."""
    note = f"the image is by fbp, and all else is of the scan binned {factor:.3g}-fold"
    if found.diagnostics.keys() & UNCORRECTED_FAULTS:
        note += "; the faults of the beam and the detector are not corrected in the image"
    full = replace(
        found,
        scan=found.scan.replace(geometry=replace(found.scan.geometry, grid=grid)),
        extended=None,
        fine=None,
        settings=found.settings | {"memory": memory, "filter": FILTER},
        notes=(*found.notes, *plan.shortfalls, note),
    )
    set_residual(full, found.residual)
    return full


def _slab(
    recording: Recording, geometry: Geometry, plan: Plan, start: int, end: int, at_once: int, like: Tensor
) -> Tensor:
    """Reconstructs the slices `start:end`, from `at_once` views at a time.

    The work is done on a grid that is centred on a plane of the motion's lattice, so that it reads the very
    same nodes as the whole volume would. That grid may be deeper than the slab, which is cut from it.
    """
    grid = geometry.grid
    if start == end:
        return like.new_zeros(0, *grid.shape[1:])
    movement = plan.movement
    spacing = int(movement.spacing) if movement else 1
    centre_node = round((start + end - grid.shape[0]) / 2 / spacing)  # Counted from the volume's middle.
    centre = grid.shape[0] / 2 + centre_node * spacing
    depth = round(2 * max(centre - start, end - centre))
    slab_grid = Grid((depth, *grid.shape[1:]), grid.voxel_size)
    height = centre_node * spacing * grid.voxel_size[0]
    if movement:
        reach = math.ceil(depth / 2 / spacing) + 1
        nodes = movement.fields.shape[2]
        planes = (nodes // 2 + centre_node + torch.arange(-reach, reach + 1)).clamp(0, nodes - 1)
        movement = movement._replace(fields=movement.fields[:, :, planes])

    def around_slab(of_volume: Geometry) -> Geometry:
        return replace(of_volume, grid=slab_grid).raised(-height)

    image = like.new_zeros(slab_grid.shape)
    for views in np.array_split(np.arange(geometry.views), math.ceil(geometry.views / at_once)):
        rows = _shadowed_rows(around_slab(plan.geometry[views]), movement)
        if rows.stop <= rows.start:
            continue
        part = recording.part(views, rows).replace(geometry=geometry[views].cropped(rows, slice(None)))
        in_these_views = movement.of_views(views) if movement else None
        image += plan.backprojected(
            part.to(like.device), torch.from_numpy(views), in_these_views, around_slab
        )
    first = round(start - centre + depth / 2)
    return image[first:][: end - start]


def _shadowed_rows(geometry: Geometry, movement: Movement | None) -> slice:
    """The detector's rows that the grid's shadow falls on, wherever its voxels move."""
    reach = movement.fields[:, :-1].abs().amax((0, 2, 3, 4)).tolist() if movement else [0, 0, 0]
    ends = [
        torch.tensor([-distance, size - 1 + distance], dtype=torch.float64)
        for size, distance in zip(geometry.grid.shape, reach, strict=True)
    ]
    corners = pad(torch.cartesian_prod(*ends), (0, 1), value=1)  # In homogeneous coordinates.
    shadows = shadow_matrices(geometry) @ corners.T
    row_count = geometry.detector[0]
    if (shadows[:, 0] <= 0).any():  # A corner is not in front of the source.
        return slice(0, row_count)
    rows = shadows[:, 1] / shadows[:, 0]
    start = math.floor(rows.min()) - SPARE_ROWS
    end = min(math.ceil(rows.max()) + SPARE_ROWS + 1, row_count)
    return slice(max(start, 0), max(end, 0))


def _layout(geometry: Geometry, room: float) -> tuple[int, int]:
    """How many slices a slab has, and how many views are filtered at once, within `room` bytes."""
    depth, *plane = geometry.grid.shape
    view_bytes = FLOAT_BYTES * VIEW_COPIES * math.prod(geometry.detector)
    slice_bytes = FLOAT_BYTES * SLAB_COPIES * math.prod(plane)
    views = int(min(max(room / 3 / view_bytes, 1), MOST_VIEWS))
    rim = 2 * widest_spacing(geometry.grid)  # By which centring may deepen a slab.
    slices = int((room - views * view_bytes) / slice_bytes) - rim
    if slices < 1:
        missing = slice_bytes * (rim + 1) + view_bytes - room
        raise ValueError(
            f"one slab of {plane[0]} × {plane[1]} needs {checks.gigabytes(ADVICE_MARGIN * missing)} "
            "more memory; allow that, or bin the scan"
        )
    return _even_thickness(depth, slices), views


def _even_thickness(depth: float, thickest: int) -> int:
    """The thickness that divides `depth` slices most evenly among the fewest slabs."""
    count = math.ceil(depth / thickest)
    return math.ceil(depth / count)


def _room(memory: float, loaded: bool = False) -> float:
    """The bytes that are left of a budget for the whole process. `loaded` says that most libraries are."""
    used = LIBRARY_BYTES
    with suppress(OSError):
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        used = resident_pages * os.sysconf("SC_PAGE_SIZE")
    checks.fits(checks.positive(memory, "memory") - used, "that budget", "give a smaller one")
    reserved = LIBRARY_BYTES * LIBRARIES_LEFT if loaded else LIBRARY_BYTES
    room = memory - used - reserved
    if room <= 0:
        raise ValueError(
            f"the program itself takes {checks.gigabytes(memory - room)}, of {memory / 1e9:.2g}; "
            f"allow more memory"
        )
    return room


def _create(draft: Path, shape: tuple[int, ...]) -> None:
    """Starts the file, with an empty image."""
    files.require_space(draft, FLOAT_BYTES * math.prod(shape))
    with h5py.File(draft, "w") as file:
        # Writing to it gives the image its place, so that no later slab changes the file's structure.
        file.create_dataset("image", shape, np.float32)[-1, -1] = 0


def _write_slab(draft: Path, slab: Tensor, start: int) -> None:
    with h5py.File(draft, "r+") as file:
        file["image"][start : start + len(slab)] = slab.numpy()
    files.sync(draft)


def _complete(draft: Path, result: Result) -> None:
    """Stores the rest of the result beside the image, in place of what an interrupted run left there."""
    with h5py.File(draft, "r+") as file:
        for name in set(file) - {"image"}:
            del file[name]
        result.store(file)
    files.sync(draft)
