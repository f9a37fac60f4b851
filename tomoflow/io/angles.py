"""The angle of each view: as stated, from a list in a file, or guessed from the images."""

import os
from pathlib import Path

import numpy as np
from torch import Tensor

from tomoflow.io.lists import read_angles
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack
from tomoflow.runtime import checks


def view_angles(setup: Setup, frames: Stack) -> tuple[Tensor, list[str]]:
    """One angle in radians for each of the `frames`, and notes on what was assumed."""
    views = len(frames)
    given = setup.angles
    notes: list[str] = []
    if isinstance(given, str | os.PathLike):
        given, notes = read_angles(Path(given))
    elif given is None:
        if setup.angle_range is None:
            angle_range, notes = _guess_range(frames)
        else:
            angle_range = checks.as_precise(setup.angle_range, "angle_range").reshape(-1).tolist()
        given = _even_steps(angle_range, views)

    angles = checks.as_list(given, "angles")
    if len(angles) != views:
        raise ValueError(
            f"angles has {len(angles)} entries but there are {views} projections; "
            f"pass one angle per projection"
        )
    if setup.reverse:
        angles = -angles
    return angles, notes


def _even_steps(angle_range: list[float], views: int) -> np.ndarray:
    """Radians, from a range in degrees: a span whose end is left out, or the first and the last angle."""
    if len(angle_range) == 1:
        return np.radians(np.linspace(0, angle_range[0], views, endpoint=False))
    if len(angle_range) == 2:
        first, last = angle_range
        return np.radians(np.linspace(first, last, views))
    raise ValueError(f"angle_range is a span, or the first and last angle, but is {angle_range}")


def _guess_range(frames: Stack) -> tuple[list[float], list[str]]:
    """Guesses the range in degrees, and says so in a note.

    It is a whole turn if the last view is like the first, and half a turn if it is more like the first's
    mirror image. An odd number of views includes the end.
    """
    ends = frames.read(frames.spread_indices(2))[[0, -1]].astype(np.float64)
    centred = ends - np.nanmean(ends) if np.isfinite(ends).any() else np.zeros_like(ends)
    first, last = np.nan_to_num(centred, posinf=0, neginf=0)

    direct_match = (first * last).sum()
    # A convolution along the rows is the correlation with the mirror image, at every shift.
    spectrum = (np.fft.rfft(first) * np.fft.rfft(last)).sum(0)
    mirrored_match = np.fft.irfft(spectrum, first.shape[1]).max()
    span = 360 if direct_match > mirrored_match else 180

    includes_end = len(frames) % 2 == 1
    angle_range: list[float] = [0, span] if includes_end else [span]
    note = (
        f"the file has no angles: from its first and last view, assumed even steps over {span}°, "
        f"{'with' if includes_end else 'without'} the end; if that is wrong, give the angles or their range"
    )
    return angle_range, [note]
