"""The angle of each view: as stated, from a list in a file, or guessed and tested against the images."""

import math
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.scan import GUESSED_ANGLES, UNCONFIRMED
from tomoflow.io.deciding.witness import DECISIVE, Witness
from tomoflow.io.formats.raw import Guess
from tomoflow.io.lists import read_angles
from tomoflow.io.setup import Setup, states_angles
from tomoflow.runtime import checks

SAME_SPAN = 0.025  # Two spans agree if they differ by less than this share, which a moving sample can cause.
POOR_FIT = 0.25  # Beyond this misfit, the images confirm nothing.


def view_angles(setup: Setup, views: int, guess: Guess | None, witness: Witness) -> tuple[Tensor, list[str]]:
    """One angle in radians for each view, before any reversal; and notes on what was assumed."""
    given = setup.angles
    notes: list[str] = []
    if not states_angles(setup):
        given, notes = _guessed(setup, views, guess, witness)
    elif isinstance(given, str | os.PathLike):
        given, notes = read_angles(Path(given))
    elif setup.angle_range is not None:
        given = _even_steps(checks.as_precise(setup.angle_range, "angle_range").reshape(-1).tolist(), views)

    angles = checks.as_list(given, "angles")
    if len(angles) != views:
        raise ValueError(
            f"angles has {len(angles)} entries but there are {views} projections; "
            f"pass one angle per projection"
        )
    return angles, notes


def _even_steps(angle_range: list[float], views: int) -> np.ndarray:
    """Radians, from a range in degrees: a span whose end is left out, or the first and the last angle."""
    if len(angle_range) == 1:
        return np.radians(np.linspace(0, angle_range[0], views, endpoint=False))
    if len(angle_range) == 2:
        first, last = angle_range
        return np.radians(np.linspace(first, last, views))
    raise ValueError(f"angle_range is a span, or the first and last angle, but is {angle_range}")


def _guessed(setup: Setup, views: int, guess: Guess | None, witness: Witness) -> tuple[np.ndarray, list[str]]:
    """The reader's `guess`, or else a half or a whole turn; unless the images ask for another span."""
    guess = guess or _from_ends(witness.ends(), views)
    outcome = "untested for want of views"
    if witness.can_tell:
        guess, is_confirmed = _tested(setup, guess, witness)
        outcome = "which the images confirm" if is_confirmed else UNCONFIRMED
    note = f"{GUESSED_ANGLES}: assumed {guess.name}, {outcome}"
    return guess.radians, [f"{note}; if that is wrong, give the angles or their range"]


def _tested(setup: Setup, guess: Guess, witness: Witness) -> tuple[Guess, bool]:
    """The `guess` or a better one, and whether the images confirm it."""
    views = len(guess.radians)
    sense = -1 if setup.reverse else 1

    def misfit(tried: Guess) -> float:
        return witness.sinogram_misfit(setup, sense * torch.from_numpy(tried.radians))

    # The misfit cannot choose a span, since some image explains nearly anything over less than half a turn.
    steps = np.diff(guess.radians)
    if (steps > 0).any() and (steps < 0).any():
        return guess, misfit(guess) < POOR_FIT
    closure = witness.closure(setup)
    if closure is None:
        return guess, False

    span = 180 * views / closure.views
    tolerance = SAME_SPAN + 1 / views
    guessed_span = views * abs(np.degrees(steps.mean()))
    if not math.isclose(span, guessed_span, rel_tol=tolerance):
        usual_span = 180 * round(span / 180)
        if not math.isclose(span, usual_span, rel_tol=tolerance):
            return Guess.even(round(span, 1), views), closure.is_certain
        guess = Guess.even(usual_span, views, includes_end=views % 2 == 1)

    # Whether the last view repeats the first.
    with_and_without_end = [Guess.even(180 * round(span / 180), views, end) for end in (True, False)]
    others = [other for other in with_and_without_end if other.name != guess.name]
    if len(others) == 1 and misfit(others[0]) < DECISIVE * misfit(guess):
        return others[0], closure.is_certain
    return guess, closure.is_certain


def _from_ends(ends: np.ndarray, views: int) -> Guess:
    """A whole turn if the last image is like the first, and half a turn if it is more like its mirror image.

    An odd number of views includes the end.
    """
    ends = ends.astype(np.float64)
    centred = ends - np.nanmean(ends) if np.isfinite(ends).any() else np.zeros_like(ends)
    first, last = np.nan_to_num(centred, posinf=0, neginf=0)

    direct_match = (first * last).sum()
    # A convolution along the rows is the correlation with the mirror image, at every shift.
    spectrum = (np.fft.rfft(first) * np.fft.rfft(last)).sum(0)
    mirrored_match = np.fft.irfft(spectrum, first.shape[1]).max()
    span = 360 if direct_match > mirrored_match else 180
    return Guess.even(span, views, includes_end=views % 2 == 1)
