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
from tomoflow.operators.backprojection import Movement, backproject, shadow_matrices
from tomoflow.result import Callback, History, Result, SequenceResult
from tomoflow.runtime import checks, distributed, files
from tomoflow.runtime.checkpoints import Loop

__all__ = ["binning", "needed", "write"]

IMAGES, SCANS = 20, 16  # Copies that a reconstruction in memory holds at its peak.
GATHERED = 3  # Copies of the whole scan that the first process needs to save a result.
LIBRARIES = 3e8  # Bytes that load on the way, beside what the process has already.
MOTION_SIZE = 128  # Voxels across a volume, beyond which the fit of a motion gains little.
SLAB_COPIES, VIEW_COPIES, MOST_VIEWS = 3, 20, 32
FILTER = "shepp-logan"


def needed(geometry: Geometry) -> float:
    """About the bytes that reconstructing a scan in memory takes in each process."""
    scans = max(SCANS / distributed.size(), GATHERED)
    return 4.0 * (IMAGES * math.prod(geometry.grid.shape) + scans * math.prod(geometry.projection_shape))


def binning(recording: Recording, memory: float) -> float:
    """The factor at which to find the motion within `memory` bytes; 1 if the whole scan fits."""
    geometry, room = recording.geometry, distributed.agreed(_room(memory), "min")
    if needed(geometry) <= room:
        return 1
    if geometry.grid.ndim == 2:
        raise ValueError(
            f"a slice needs {checks.gigabytes(needed(geometry) + memory - room)}; allow that, or bin it"
        )
    _layout(geometry, room)
    factor = max(max(geometry.grid.shape[1:]) / MOTION_SIZE, 1.25)
    while needed(geometry.binned(factor)) > room:
        if (factor := 1.1 * factor) > max(geometry.grid.shape) / 8:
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
    """Saves `found`, of the binned scan, with the image that `fbp` gives at full size for its motion.

    The process stays within `memory` bytes. Inside `checkpointed`, the slabs that are done outlast a crash.
    In a job of several processes all call this, and take the slabs in turn; the first one writes.
    """
    path, whole, coarse = files.require_writable(path), recording.geometry, found.scan.geometry
    if isinstance(found, SequenceResult) or found.difference is not None or coarse.views != whole.views:
        raise ValueError(
            f"{found.method} gives no one motion for all views, which slabs need; bin the scan instead"
        )
    growth = torch.tensor(whole.detector, dtype=torch.float64) / torch.tensor(coarse.detector)
    geometry = replace(coarse, grid=whole.grid, detector=whole.detector, steps=coarse.steps / growth[:, None])
    plan, depth = Plan.of(geometry, recording.times, found.motion, FILTER, found.image), whole.grid.shape[0]
    like, residual, found = found.image.new_zeros(()), found.relative_residual, found.gathered()
    height, views = _layout(geometry, distributed.agreed(_room(memory, loaded=True), "min"))
    rank, size = distributed.rank(), distributed.size()
    height = math.ceil(depth / size / math.ceil(depth / size / height))

    draft, history = path.with_name(f"{path.name}.partial"), History(callback)
    loop = Loop("slabs", f"slabs of {whole.grid.shape}", float(found.image.abs().sum(dtype=torch.float64)))
    done = int(distributed.agreed(loop.saved["done"] if loop.saved and draft.exists() else 0, "min"))
    try:
        if not done and not rank:
            _create(draft, whole.grid.shape)
        while done < depth:
            start, end = (min(done + height * turn, depth) for turn in (rank, rank + 1))
            for slab in distributed.in_turn(_slab(recording, geometry, plan, start, end, views, like)):
                with h5py.File(draft, "r+") as file:
                    file["image"][start : (start := start + len(slab))] = slab.numpy()
                files.sync(draft)
                del slab
            loop.keep(partial(dict, done=(done := min(done + height * size, depth))), now=True)
            history.record("slabs", done / depth, found, residual=residual)
    except BaseException:
        if not loop.is_kept and not rank:
            draft.unlink(missing_ok=True)
        raise
    if rank:
        return

    note = f"the image is by fbp, and all else is of the scan binned {float(growth[-1]):.3g}-fold"
    if found.diagnostics.keys() & {"beam_level", "beam_fading", "beam_flicker", "rings", "hardening"}:
        note += "; the faults of the beam and the detector are not corrected in the image"
    full = replace(
        found,
        scan=found.scan.but(geometry=replace(coarse, grid=whole.grid)),
        extended=None,
        fine=None,
        settings=found.settings | {"memory": memory, "filter": FILTER},
        notes=(*found.notes, *plan.shortfalls, note),
    )
    vars(full)["residual"] = found.residual
    with h5py.File(draft, "r+") as file:
        for name in set(file) - {"image"}:
            del file[name]
        full.store(file)
    files.sync(draft)
    draft.replace(path)


def _slab(
    recording: Recording, geometry: Geometry, plan: Plan, start: int, end: int, at_once: int, like: Tensor
) -> Tensor:
    """A slab is centred on a plane of the motion's lattice, so that it reads the very same nodes."""
    grid, moved = geometry.grid, plan.movement
    if start == end:
        return like.new_zeros(0, *grid.shape[1:])
    spacing = int(moved.spacing) if moved else 1
    node = round((start + end - grid.shape[0]) / 2 / spacing)
    middle = grid.shape[0] / 2 + node * spacing
    depth = round(2 * max(middle - start, end - middle))
    slab, height = Grid((depth, *grid.shape[1:]), grid.voxel_size), node * spacing * grid.voxel_size[0]
    if moved:
        reach, nodes = math.ceil(depth / 2 / spacing) + 1, moved.fields.shape[2]
        planes = (nodes // 2 + node + torch.arange(-reach, reach + 1)).clamp(0, nodes - 1)
        moved = moved._replace(fields=moved.fields[:, :, planes])

    image = like.new_zeros(slab.shape)
    for views in np.array_split(np.arange(geometry.views), math.ceil(geometry.views / at_once)):
        rows = _rows(replace(plan.geometry[views], grid=slab).raised(-height), moved)
        if rows.stop > rows.start:
            part = recording.part(views, rows).but(geometry=geometry[views].cropped(rows, slice(None)))
            filtered, wide = plan.filtered(part.to(like.device), torch.from_numpy(views))
            some = moved and moved.of_views(views)
            image += backproject(filtered, replace(wide, grid=slab).raised(-height), some)
    return image[round(start - middle + depth / 2) :][: end - start]


def _rows(geometry: Geometry, moved: Movement | None) -> slice:
    """Those that the grid's shadow falls on, wherever its voxels move."""
    reach = moved.fields[:, :-1].abs().amax((0, 2, 3, 4)).tolist() if moved else [0, 0, 0]
    ends = [
        torch.tensor([-far, n - 1 + far], dtype=torch.float64)
        for n, far in zip(geometry.grid.shape, reach, strict=True)
    ]
    shadows = shadow_matrices(geometry) @ pad(torch.cartesian_prod(*ends), (0, 1), value=1).T
    if (shadows[:, 0] <= 0).any():
        return slice(0, geometry.detector[0])
    rows = shadows[:, 1] / shadows[:, 0]
    return slice(
        max(math.floor(rows.min()) - 2, 0), max(min(math.ceil(rows.max()) + 3, geometry.detector[0]), 0)
    )


def _layout(geometry: Geometry, room: float) -> tuple[int, int]:
    """The slices of a slab, and the views that are filtered at once."""
    (depth, *plane), frame = geometry.grid.shape, 4 * VIEW_COPIES * math.prod(geometry.detector)
    views = int(min(max(room / 3 / frame, 1), MOST_VIEWS))
    rim = 2 * widest_spacing(geometry.grid)  # By which centring may deepen a slab.
    slices = int((room - views * frame) / (4 * SLAB_COPIES * math.prod(plane))) - rim
    if slices < 1:
        least = 4 * SLAB_COPIES * math.prod(plane) * (rim + 1) + frame - room
        raise ValueError(
            f"one slab of {plane[0]} × {plane[1]} needs {checks.gigabytes(1.5 * least)} more memory; "
            f"allow that, or bin the scan"
        )
    return math.ceil(depth / math.ceil(depth / slices)), views


def _room(memory: float, loaded: bool = False) -> float:
    """What is left of a budget for the whole process."""
    used = LIBRARIES
    with suppress(OSError):
        used = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    checks.fits(checks.positive(memory, "memory") - used, "that budget", "give a smaller one")
    if (room := memory - used - LIBRARIES * (0.2 if loaded else 1)) <= 0:
        raise ValueError(
            f"the program itself takes {checks.gigabytes(memory - room)}, of {memory / 1e9:.2g}; "
            f"allow more memory"
        )
    return room


def _create(draft: Path, shape: tuple[int, ...]) -> None:
    files.require_space(draft, 4 * math.prod(shape))
    with h5py.File(draft, "w") as file:
        # Writing to it gives the image its place, so that no later slab changes the file's structure.
        file.create_dataset("image", shape, np.float32)[-1, -1] = 0
