"""After how many views a sinogram repeats itself: mirrored after half a turn, and unchanged after a whole."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.operators.resampling import blurred

BLUR = 1.5  # Pixels, against the noise.
# The differences between views, over that between unrelated ones.
ALIKE = 0.4
UNLIKE = 0.6
# A view repeats another if the two are more alike than views that are this share of the scan apart.
CLOSING_SHARE = 0.025


@dataclass(frozen=True)
class Closure:
    """Where a sinogram repeats itself."""

    views: float
    """In half a turn."""
    is_certain: bool
    """False if the last views are only roughly like the first. The scan is then taken to end there."""


def closure(sinogram: Tensor) -> Closure | None:
    """For a sinogram (view, column) in even steps. None if it does not repeat, or the sample is symmetric."""
    edges = torch.gradient(blurred(sinogram.double(), 1, BLUR), dim=1)[0]
    changing = edges - edges.mean(0)  # A tube about the axis, or a stripe, is the same in all views.
    direct = _differences(changing, changing)
    if not direct[1] < ALIKE:  # Neighbouring views are unrelated, so these are no small steps.
        return None

    mirrored = _mirrored_differences(edges)
    half_turn = _first_dip(mirrored)
    whole_turn = _first_dip(direct)
    if half_turn is not None and (whole_turn is None or half_turn < whole_turn):
        lag = half_turn
        differences = mirrored
        half_turns = 1
    elif whole_turn is not None:
        lag = whole_turn
        differences = direct
        half_turns = 2
    else:
        return None

    nearest = round(lag)
    if max(direct[nearest], mirrored[nearest]) < ALIKE:  # Only a symmetric sample is like both.
        return None
    has_two_sides = differences[nearest:].max() > UNLIKE
    is_deep = differences[nearest] < direct[max(round(CLOSING_SHARE * len(sinogram)), 2)]
    if has_two_sides or is_deep:
        return Closure(lag / half_turns, is_certain=True)
    return Closure(len(sinogram) / half_turns, is_certain=False)


def _differences(earlier: Tensor, later: Tensor) -> Tensor:
    """(lag,): the mean square difference of views that are so far apart, over that of all pairs."""
    squares = torch.cdist(earlier, later).square()
    views = torch.arange(len(squares))
    lags = views - views[:, None]
    sums = torch.bincount(lags[lags >= 0], squares[lags >= 0])
    return sums / (len(views) - views) / squares.mean()


def _mirrored_differences(edges: Tensor) -> Tensor:
    """The same with the later view mirrored, about the column in the middle half that suits each lag best."""
    columns = edges.shape[1]
    candidates = []
    for doubled in range(columns // 2, columns * 3 // 2 - 1):  # Twice the column of the axis.
        own = torch.arange(max(doubled - columns + 1, 0), min(doubled + 1, columns))
        candidates.append(_differences(edges[:, own], -edges[:, doubled - own]))
    return torch.stack(candidates).nan_to_num(math.inf).amin(0)


def _first_dip(differences: Tensor) -> float | None:
    """The lag at the bottom of the first dip, between whole lags where it has two sides."""
    has_been_unlike = (differences > UNLIKE).cumsum(0) > 0
    lags = (has_been_unlike & (differences < ALIKE)).nonzero()
    if not len(lags):
        return None
    lag = int(lags[0])
    last = len(differences) - 1
    while lag < last and differences[lag + 1] < differences[lag]:
        lag += 1
    if lag == last:
        return float(lag)
    before, bottom, after = differences[lag - 1 : lag + 2].tolist()
    return lag + (before - after) / (before - 2 * bottom + after) / 2
