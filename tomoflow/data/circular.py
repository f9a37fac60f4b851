"""The vectors of a source and a detector that circle the z axis, from angles and distances."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

# When angles look like degrees.
SMALLEST_SUSPECT_SPAN = 45
ROUND_STEPS_PER_DEGREE = 20  # A step is round if it is a whole number of twentieths.
ROUND_STEP_TOLERANCE = 1e-4  # In twentieths.
NEARLY_WHOLE = (0.97, 1.001)  # The range of spans, as fractions of 180 or of 360.


class Distances(NamedTuple):
    """How far the source and the detector are from the axis."""

    source: float | Tensor
    detector: float | Tensor


class Vectors(NamedTuple):
    """The fields of these names in `Geometry`."""

    emitter: Tensor
    centre: Tensor
    steps: Tensor


def circular_vectors(
    angles: Array,
    ndim: int,
    pixel_size: float | Sequence[float],
    detector_offset: Array,
    distances: Distances | None = None,
    arc: bool = False,
) -> Vectors:
    """Checks the arguments of `Geometry.parallel`, `fan` or `cone`. No `distances` mean a parallel beam."""
    angles = checks.as_list(angles, "angles")
    _warn_of_degrees(angles.detach())
    sizes = checks.per_axis(pixel_size, ndim - 1, "pixel_size")
    pitch = torch.stack([_length(size, "pixel_size") for size in sizes])
    offset = checks.as_precise(detector_offset, "detector_offset").reshape(-1, 1)
    if len(offset) not in (1, len(angles)):
        raise ValueError(
            f"detector_offset has {len(offset)} entries for {len(angles)} views; pass one, or one each"
        )

    # Unit vectors towards the source, and towards higher columns. In 3D they lead with a z of zero.
    outward = pad(torch.stack([angles.cos(), angles.sin()], -1), (ndim - 2, 0))
    across = pad(torch.stack([-angles.sin(), angles.cos()], -1), (ndim - 2, 0))
    if distances is None:
        emitter = -outward
        centre = offset * across
    else:
        source_distance = _length(distances.source, "source_distance")
        detector_distance = checks.as_precise(distances.detector, "detector_distance")
        radius = _length(source_distance + detector_distance, "source_distance + detector_distance")
        emitter = source_distance * outward
        if arc:  # The offset turns the detector about the source.
            cos = (offset / radius).cos()
            sin = (offset / radius).sin()
            centre = emitter + radius * (sin * across - cos * outward)
            across = cos * across + sin * outward
        else:
            centre = emitter - radius * outward + offset * across

    detector_axes = [across]
    if ndim == 3:
        upward = torch.tensor([1, 0, 0], dtype=torch.float64).expand_as(across)
        detector_axes = [upward, across]
    return Vectors(emitter, centre, torch.stack(detector_axes, 1) * pitch[:, None])


def _warn_of_degrees(angles: Tensor) -> None:
    """Warns if the angles look like degrees.

    Many turns in radians are plausible, but not in round steps or to just 180 or 360.
    """
    span = float(angles.max() - angles.min())
    if span < SMALLEST_SUSPECT_SPAN:
        return
    steps = ROUND_STEPS_PER_DEGREE * angles.diff()
    has_round_steps = bool(((steps - steps.round()).abs() < ROUND_STEP_TOLERANCE).all())
    lowest, highest = NEARLY_WHOLE
    has_round_span = any(lowest < span / degrees < highest for degrees in (180, 360))
    if has_round_steps or has_round_span:
        warnings.warn(
            f"the angles span {span:g} radians, which looks like degrees; convert them with numpy.radians",
            stacklevel=4,  # The caller of `Geometry.parallel`, `fan` or `cone`.
        )


def _length(value: float | Tensor, name: str) -> Tensor:
    """One positive number, as a float64 tensor that keeps its gradient."""
    length = checks.as_precise(value, name)
    if length.numel() != 1:
        raise ValueError(f"{name} must be one number, but has shape {tuple(length.shape)}")
    checks.positive(length.detach(), name)
    return length.reshape(())
