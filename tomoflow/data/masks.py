"""Pixels that measured nothing."""

import torch
from torch import Tensor


def filled(values: Tensor, valid: Tensor) -> Tensor:
    """With the pixels that are not `valid` interpolated along their row, or else across it."""
    values, known = values.where(valid, 0), valid.expand_as(values)
    for axis in range(-1, -values.ndim - 1, -1):
        if known.all():
            break
        values, known = (part.movedim(axis, -1).clone() for part in (values, known))
        lines = known.any(-1) & ~known.all(-1)
        values[lines], known[lines] = _interpolated(values[lines], known[lines]), True
        values, known = values.movedim(-1, axis), known.movedim(-1, axis)
    return values.contiguous()


def _interpolated(lines: Tensor, known: Tensor) -> Tensor:
    size = lines.shape[-1]
    index = torch.arange(size, device=lines.device).expand_as(lines)
    left, right = (
        index.where(known, -1).cummax(-1).values,
        index.where(known, size).flip(-1).cummin(-1).values.flip(-1),
    )
    left, right = left.where(left >= 0, right), right.where(right < size, left)
    part = (index - left).to(lines) / (right - left).clamp(min=1)
    return lines.gather(-1, left).lerp(lines.gather(-1, right), part)
