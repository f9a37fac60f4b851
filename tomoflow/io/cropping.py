"""Which views, rows and columns of a scan are kept, and the geometry of what is left."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid


def kept_range(crop: slice | None, size: int, name: str) -> range:
    """The indices below `size` that `crop` keeps. `name` is 'views', 'rows' or 'columns'."""
    if crop is None:
        return range(size)
    if crop.step is not None and (crop.step < 1 or (name != "views" and crop.step > 1)):
        raise ValueError(
            f"{name} cannot be taken in steps of {crop.step}; leave the step out, and bin instead"
        )
    kept = range(size)[crop]
    if not kept:
        raise ValueError(
            f"none of the {size} {name} is left by {kept.start}:{kept.stop}; count from 0, without the end"
        )
    return kept


def as_slice(kept: range) -> slice:
    """The slice that picks the indices of an increasing range."""
    return slice(kept.start, kept.stop, kept.step)


def cropped_geometry(whole: Geometry, views: range, pixels: Sequence[range]) -> Geometry:
    """The geometry of some `views`, and of a range of `pixels` along each axis of the detector.

    The grid shrinks in proportion to the detector, and is level with the rows that are left.
    """
    crops = [slice(kept.start, kept.stop) for kept in pixels]
    geometry = whole[np.asarray(views)].cropped(*crops)

    fractions = [len(kept) / size for kept, size in zip(pixels, whole.detector, strict=True)]
    fractions.append(fractions[-1])  # The columns set both of the grid's horizontal sizes.
    sizes = zip(whole.grid.shape, fractions, strict=True)
    shape = [max(round(size * fraction), 1) for size, fraction in sizes]
    geometry = replace(geometry, grid=Grid(shape, whole.grid.voxel_size))
    if whole.grid.ndim == 2:
        return geometry
    return geometry.raised(-_height_at_axis(geometry))


def _height_at_axis(geometry: Geometry) -> float:
    """The z at which the ray to the detector's centre passes the rotation axis, in the first view."""
    centre = geometry.centre[0]
    direction = geometry.direction[0]
    across_axis = geometry.emitter[0, 1:]
    way_back = (centre[1:] @ across_axis) / (direction[1:] @ across_axis)
    return float(centre[0] - way_back * direction[0])
