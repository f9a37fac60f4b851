"""A slab by filtered backprojection. It reads only the rows that see it, a few views at a time."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.methods.compensation.fbp import Plan
from tomoflow.methods.compensation.unwarping import widest_spacing
from tomoflow.operators.backprojection import Movement, shadow_matrices
from tomoflow.pipeline.large.budget import FLOAT_BYTES
from tomoflow.pipeline.large.reading import Reader
from tomoflow.runtime import checks

FILTER = "shepp-logan"
# The copies that the work on one slab holds.
SLAB_COPIES = 3
VIEW_COPIES = 20
MOST_VIEWS = 32  # That are filtered at once. They also get no more than a third of the memory.
ADVICE_MARGIN = 1.5  # An error asks for this many times the memory that is missing.
SPARE_ROWS = 2  # That are read on each side of a slab's shadow.


@dataclass(frozen=True)
class Backprojected:
    """Makes slabs that together equal `fbp` of the whole scan. `like` has their type and device."""

    reader: Reader
    plan: Plan
    views_at_once: int
    like: Tensor

    def slab(self, start: int, end: int) -> Tensor:
        """The slices `start:end`.

        The work is done on a grid that is centred on a plane of the motion's lattice, so that it reads the
        same nodes as the whole volume would. That grid may be deeper than the slab, which is cut from it.
        """
        geometry = self.reader.geometry
        plan = self.plan
        grid = geometry.grid
        if start == end:
            return self.like.new_zeros(0, *grid.shape[1:])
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

        image = self.like.new_zeros(slab_grid.shape)
        for views in np.array_split(
            np.arange(geometry.views), math.ceil(geometry.views / self.views_at_once)
        ):
            rows = _shadowed_rows(around_slab(plan.geometry[views]), movement)
            if rows.stop <= rows.start:
                continue
            part = self.reader.part(views, rows)
            in_these_views = movement.of_views(views) if movement else None
            image += plan.backprojected(
                part.to(self.like.device), torch.from_numpy(views), in_these_views, around_slab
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


def layout(geometry: Geometry, room: float) -> tuple[int, int]:
    """How many slices a slab can have, and how many views are filtered at once, within `room` bytes."""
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
    return min(slices, depth), views
