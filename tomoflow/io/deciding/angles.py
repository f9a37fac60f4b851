"""The angle of each view: as stated, from a list in a file, or guessed and tested against the images."""

import math

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.scan import GUESSED_ANGLES, UNCONFIRMED
from tomoflow.io.deciding.witness import Witness
from tomoflow.io.formats.raw import Guess
from tomoflow.io.setup import Setup, stated_angles, states_angles
from tomoflow.methods.motion_art.axis_survey import DECISIVE

SAME_SPAN = 0.025  # Two spans agree if they differ by less than this share, which a moving sample can cause.
HIDDEN_SYMMETRIES = (3, 5, 7)  # A sample of so many like sectors looks as if it turned so many times as far.
POOR_FIT = 0.25  # Beyond this misfit, the images confirm nothing.


def view_angles(setup: Setup, views: int, guess: Guess | None, witness: Witness) -> tuple[Tensor, list[str]]:
    """One angle in radians for each view, before any reversal; and notes on what was assumed."""
    if states_angles(setup):
        return stated_angles(setup, views)
    radians, notes = _guessed(setup, views, guess, witness)
    return torch.from_numpy(radians), notes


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
        if misfit(guess) < POOR_FIT:
            return guess, True
        guess = _from_ends(witness.ends(), views)
        steps = np.diff(guess.radians)
    closure = witness.closure(setup)
    if closure is None:
        return guess, False

    span = 180 * views / closure.views
    tolerance = SAME_SPAN + 1 / views
    guessed_span = views * abs(np.degrees(steps.mean()))
    is_usual = any(math.isclose(guessed_span, usual, rel_tol=tolerance) for usual in (180, 360))
    is_multiple = any(math.isclose(span, n * guessed_span, rel_tol=tolerance) for n in HIDDEN_SYMMETRIES)
    if is_usual and is_multiple:
        return guess, False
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
