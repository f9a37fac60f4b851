"""The angle of each view: as stated, from a list in a file, or guessed and tested against the images."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.scan import GUESSED_ANGLES
from tomoflow.io.deciding.witness import DECISIVE, SINOGRAM_COLUMNS, Witness
from tomoflow.io.formats.raw import Guess
from tomoflow.io.lists import read_angles
from tomoflow.io.setup import Setup, states_angles
from tomoflow.runtime import checks

# The spans that are tried, in degrees, on a sinogram that is coarse enough for their steps.
SPANS = (*range(60, 420, 15), *range(450, 1081, 90))
SEARCH_COLUMNS = 32
SPAN_STEP = 15
# A sample that moves fits better wherever no ray is measured twice, so an unusual span must beat this too.
OPEN_HALF_TURN = 170
UNUSUAL = 0.5  # An unusual span must leave less than this share of the usual ones' misfit.
POOR_FIT = 0.25  # Beyond this misfit, the images confirm nothing.


def view_angles(setup: Setup, views: int, guess: Guess | None, witness: Witness) -> tuple[Tensor, list[str]]:
    """One angle in radians for each view, before any reversal; and notes on what was assumed."""
    given = setup.angles
    notes: list[str] = []
    if not states_angles(setup):
        given, notes = _guessed(setup, views, guess, witness)
    elif isinstance(given, str | os.PathLike):
        given, notes = read_angles(Path(given))
    elif given is None:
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
    """The reader's `guess`, or else a half or a whole turn; unless the images clearly ask for others."""
    guess = guess or _from_ends(witness.ends(), views)
    verdict = "untested for want of views"
    if witness.can_tell:
        guess, misfit = _best_fitting(setup, guess, witness)
        verdict = "which the images fit" if misfit < POOR_FIT else "but the images fit no even steps well"
    note = (
        f"{GUESSED_ANGLES}: assumed {guess.name}, {verdict}; if that is wrong, give the angles or their range"
    )
    return guess.radians, [note]


def _best_fitting(setup: Setup, guess: Guess, witness: Witness) -> tuple[Guess, float]:
    """The first `guess`, another usual one that is clearly better, or an unusual span that is far better."""
    from scipy.optimize import minimize_scalar

    views = len(guess.radians)
    sense = -1 if setup.reverse else 1

    def misfit(tried: Guess, columns: int = SINOGRAM_COLUMNS) -> float:
        return witness.sinogram_misfit(setup, sense * torch.from_numpy(tried.radians), columns=columns)

    def coarse_misfit(span: float) -> float:
        return misfit(_even(span, views), columns=SEARCH_COLUMNS)

    guess_misfit = misfit(guess)
    usual = [_even(span, views, includes_end) for span in (180, 360) for includes_end in (False, True)]
    for other in usual:
        other_misfit = misfit(other)
        if other_misfit < DECISIVE * guess_misfit:
            guess = other
            guess_misfit = other_misfit

    nearest = min(SPANS, key=coarse_misfit)
    bounds = (nearest - SPAN_STEP, nearest + SPAN_STEP)
    search = minimize_scalar(lambda span: misfit(_even(span, views)), bounds=bounds, options={"xatol": 0.1})
    if search.fun < UNUSUAL * min(guess_misfit, misfit(_even(OPEN_HALF_TURN, views))):
        return _even(round(float(search.x), 1), views), float(search.fun)
    return guess, guess_misfit


def _even(span: float, views: int, includes_end: bool = False) -> Guess:
    """Even steps over `span` degrees."""
    radians = np.radians(np.linspace(0, span, views, endpoint=includes_end))
    return Guess(radians, f"even steps over {span:g}°, {'with' if includes_end else 'without'} the end")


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
    return _even(span, views, includes_end=views % 2 == 1)
