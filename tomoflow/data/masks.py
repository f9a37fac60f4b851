"""Pixels that measured nothing."""

import torch
from torch import Tensor


def filled(values: Tensor, valid: Tensor) -> Tensor:
    """Replaces the pixels that are not `valid` by linear interpolation.

    It runs along the last axis. Lines with no valid pixel are then filled along the axis before, and so on.
    """
    values = values.where(valid, 0)
    known = valid.expand_as(values)
    for axis in reversed(range(values.ndim)):
        if known.all():
            break
        values = values.movedim(axis, -1).clone()
        known = known.movedim(axis, -1).clone()
        partly_known = known.any(-1) & ~known.all(-1)
        values[partly_known] = _interpolated(values[partly_known], known[partly_known])
        known[partly_known] = True
        values = values.movedim(-1, axis)
        known = known.movedim(-1, axis)
    return values.contiguous()


def _interpolated(lines: Tensor, known: Tensor) -> Tensor:
    """Fills each of `lines`, (line, pixel), from the nearest known pixel on either side."""
    size = lines.shape[-1]
    index = torch.arange(size, device=lines.device).expand_as(lines)
    left = index.where(known, -1).cummax(-1).values
    right = index.where(known, size).flip(-1).cummin(-1).values.flip(-1)
    # Beyond the outermost known pixel, that pixel is both neighbours.
    left = left.where(left >= 0, right)
    right = right.where(right < size, left)
    fraction = (index - left).to(lines) / (right - left).clamp(min=1)
    return lines.gather(-1, left).lerp(lines.gather(-1, right), fraction)
