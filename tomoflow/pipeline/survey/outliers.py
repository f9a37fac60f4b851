"""Measurements that are plainly wrong, whatever the sample: blank views and zingers."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from tomoflow.data.scan import Scan
from tomoflow.estimation.tuning import OUTLYING
from tomoflow.losses.noise import MODEL_ERROR

WINDOW = 7  # Views, and pixels, among which one is judged.
PIXELS_AT_ONCE = 2**22


def blank_views(scan: Scan) -> Tensor:
    """(view,): those whose mean is far from that of their neighbours in time, as when the beam was off."""
    views = scan.geometry.views
    if views < WINDOW:
        return torch.zeros(views, dtype=torch.bool)
    order = scan.times.argsort(stable=True)
    frames = scan.projections.flatten(1)
    means = frames.mean(1).cpu()[order]
    neighbours = pad(means[None], (WINDOW // 2,) * 2, "reflect")[0].unfold(0, WINDOW, 1)
    departures = (means - neighbours.median(1).values).abs()
    contrast = float((frames.amax(1) - frames.amin(1)).median())
    # Less than a quarter of the contrast is a flicker, which the fit corrects.
    limit = max(OUTLYING * 1.48 * float(departures.median()), contrast / 4)
    return (departures > limit)[order.argsort()]


def zingers(scan: Scan) -> Tensor:
    """(view, *detector): pixels that a stray photon has made much brighter than their neighbours.

    The neighbours are those along the row, and at the next angles. A true feature shows in two of the four.
    """
    projections = scan.projections
    views = len(projections)
    columns = projections.shape[-1]
    found = torch.zeros(projections.shape, dtype=torch.bool, device=projections.device)
    if min(views, columns) < WINDOW:
        return found
    order = (scan.geometry.angles.detach() % (2 * torch.pi)).argsort(stable=True).to(projections.device)
    floor = MODEL_ERROR * float(projections.flatten(1).amax(1).median())
    sinograms = projections.reshape(views, -1, columns)
    height = max(PIXELS_AT_ONCE // (views * columns), 1)
    for rows, marks in zip(
        sinograms.split(height, 1), found.view(sinograms.shape).split(height, 1), strict=True
    ):
        marks[order] = _dips(rows[order].transpose(0, 1), floor).transpose(0, 1)
    return found


def _dips(sinograms: Tensor, floor: float) -> Tensor:
    """Of sinograms (row, angle, column), against a local deviation of at least `floor`."""
    padded = pad(sinograms, (1, 1, 1, 1), "reflect")
    along_row = padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
    along_angle = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1]
    # The middle two of the four neighbours.
    one = torch.maximum(torch.minimum(*along_row), torch.minimum(*along_angle))
    other = torch.minimum(torch.maximum(*along_row), torch.maximum(*along_angle))
    departures = (sinograms - (one + other) / 2).abs()
    around = avg_pool2d(departures, WINDOW, 1, WINDOW // 2, count_include_pad=False) - departures / WINDOW**2
    deviations = ((torch.pi / 2) ** 0.5 * around).clamp(min=floor)
    return torch.minimum(one, other) - sinograms > OUTLYING * deviations
