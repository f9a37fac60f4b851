"""Takes what lies outside a region out of the projections, so that a holder does not decide the motion.

Rays through the region cross the holder too, so leaving rays out would not do. The two parts are fitted in
turn instead, each with a motion of its own, to what the other leaves of the projections.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.grid import Grid, cropped
from tomoflow.data.scan import Scan
from tomoflow.estimation.motion import as_motion
from tomoflow.methods.still.tv import tv
from tomoflow.operators import Projector
from tomoflow.pipeline.correction import corrected
from tomoflow.pipeline.estimate import quick_estimate
from tomoflow.pipeline.survey.survey import survey
from tomoflow.result import Callback, History
from tomoflow.runtime.checks import Array

Region: TypeAlias = Sequence[slice] | Array
"""A range of voxels along each of the image's last axes, or a mask that is not zero in the region."""

WEAK_PRIOR = 0.25  # The strength of `tv`. Contrast that it takes from the holder stays in the projections.
NOTE = "what lies outside the region was fitted by itself and taken out of the projections"


def region_mask(region: Region, grid: Grid, binned: Grid | None = None) -> Tensor:
    """True in a region of `grid`. It has that grid's shape, or else that of its `binned` copy."""
    shape = (binned or grid).shape
    # For each voxel of the mask, along each axis, the voxel of the grid at its centre.
    places = [
        ((torch.arange(new) + 0.5) * old / new).long() for old, new in zip(grid.shape, shape, strict=True)
    ]
    if isinstance(region, Sequence) and all(isinstance(part, slice) for part in region):
        if len(region) not in (2, grid.ndim):
            raise ValueError(
                f"region has {len(region)} ranges, but the image has the shape {grid.shape}; "
                "give one for each axis, or only for y and x"
            )
        mask = torch.ones(shape, dtype=torch.bool)
        for axis, part in enumerate(region, start=grid.ndim - len(region)):
            kept = torch.arange(grid.shape[axis])[part]
            mask.movedim(axis, 0)[~torch.isin(places[axis], kept)] = False
    else:
        array = region.numpy(force=True) if isinstance(region, Tensor) else np.asarray(region)
        values = torch.from_numpy(array != 0)
        if values.shape not in (grid.shape, grid.shape[-2:]):
            raise ValueError(
                f"region is a mask of shape {tuple(values.shape)}, but the image has the shape {grid.shape}; "
                "draw it on an image of this scan"
            )
        mask = values.expand(grid.shape)[torch.meshgrid(*places, indexing="ij")]
    if not mask.any():
        raise ValueError(f"region holds no voxel of an image of {grid.shape}; count from 0, without the end")
    return mask


def only_region(scan: Scan, mask: Tensor, faults: frozenset[str], callback: Callback) -> Scan:
    """The scan of what lies in the `mask`. The scanner's `faults` are modelled, but stay in it."""
    scan.require_whole("a region")
    mask = mask.to(scan.projections.device)
    of_outside = _shadow(scan, mask, False, faults, callback)
    of_inside = _shadow(scan.replace(scan.projections - of_outside), mask, True, faults, callback)
    of_outside = _shadow(scan.replace(scan.projections - of_inside), mask, False, faults, callback)
    remainder = scan.projections - of_outside
    return Scan(remainder, scan.geometry, scan.times, mask=scan.mask, notes=(*scan.notes, NOTE))


def _shadow(scan: Scan, mask: Tensor, inside: bool, faults: frozenset[str], callback: Callback) -> Tensor:
    """Fits the scan, and projects the part of its image that lies `inside` the mask, or else outside."""
    surveyed = survey(scan, faults)
    level, estimated = quick_estimate(surveyed, faults, History(callback))
    scan = corrected(level, estimated.unknowns).scan
    motion = as_motion(level, estimated.unknowns)
    image = tv(scan, motion, strength=WEAK_PRIOR, callback=callback).image

    in_region = torch.zeros_like(image, dtype=torch.bool)  # The fit's grid may be the larger.
    cropped(in_region, mask.shape).copy_(mask)
    return Projector(scan.geometry, motion, times=scan.times)(image * (in_region == inside))
