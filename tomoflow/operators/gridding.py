"""Filtered backprojection of parallel rays by gridding in Fourier space (O'Sullivan, 1985).

By the slice theorem, a view's spectrum lies on a spoke through the origin of the image's spectrum. The
spokes are spread onto a plane through a narrow window, and one inverse FFT then gives the image, times the
window's transform. An affine motion only turns and stretches the spokes, and turns their phases.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.autograd import forward_ad

from tomoflow.backends.kernels import SPOKE_TAPS, Spokes, spoke_places, spoke_window
from tomoflow.data.grid import centred, is_transient
from tomoflow.operators.autograd import run
from tomoflow.operators.filters import extended, fft_length, ramp_response

OVERSAMPLING = 1.5  # Of the plane. What lies beyond the grid then folds into it at about 1/300.
QUADRATURE_POINTS = 32  # For the window's transform.

# Interpolated linearly, a row has frequencies beyond Nyquist's, and without them an edge would ring. So the
# spectrum only begins to fade there.
NYQUIST = 0.5
BANDWIDTH = 0.7  # Where it ends: in cycles per pixel, or per voxel if voxels are the finer.
MAX_BANDWIDTH = 0.95  # In cycles per pixel.

# Only the filter's lowest frequencies reach far, and need the whole period. For the others half of it will
# do, which is every second frequency. The odd ones fade out between these two, counted from 0.
THINNING_START = 32
THINNING_END = 96

MAX_ROW_DRIFT = 1e-3  # Rows are level if a slice's shadow strays from one row by less than this.
VALUES_AT_ONCE = 2**18  # Each FFT takes about so many, which stay in the cache.

# What decides between gridding and backprojecting, in the time that it takes to backproject one sample.
COST_PER_SAMPLE = 24  # Of a spoke.
COST_PER_CELL = 8  # Of the whole plane.
COST_PER_CALL = 10**6
COST_PER_FILTERED_COLUMN = 30  # The backprojector's own filter.


@dataclass(frozen=True)
class Gridding:
    """Filters and backprojects parallel views, for slices of one shape and rows of one length.

    The methods take the `matrices` of `shadow_matrices`.
    """

    shape: tuple[int, ...]
    """(y, x)."""
    columns: int
    period: int
    """The length to which rows are padded. The filter wraps around only beyond every voxel's shadow."""
    frequencies: int
    """Where the spectrum ends. Frequency k has k cycles in a period."""

    @classmethod
    def of(cls, matrices: Tensor, shape: tuple[int, ...], columns: int) -> "Gridding":
        """Chooses the period and the frequencies for an image of `shape`, in 2D or 3D."""
        to_column = matrices.detach()[:, -1]
        half_sides = (to_column.new_tensor(shape) - 1) / 2
        centre = to_column[:, :-1] @ half_sides + to_column[:, -1] - (columns - 1) / 2
        reach = float((centre.abs() + to_column[:, :-1].abs() @ half_sides).max())
        # The second length holds the fades that `extended` adds to a truncated row.
        period = fft_length(math.ceil(max(2 * reach + columns, 2 * columns + 2)))
        pixels_per_voxel = float(to_column[:, :-1].norm(dim=-1).mean())
        bandwidth = min(BANDWIDTH / min(pixels_per_voxel, 1), MAX_BANDWIDTH)
        return cls(shape[-2:], columns, period, round(bandwidth * period))

    def is_faster(self, views: int, slices: int) -> bool:
        """Whether this takes less time on a CPU than filtering and then calling `backproject`."""
        per_slice = COST_PER_SAMPLE * views * self._samples + COST_PER_CELL * math.prod(self._plane)
        backprojecting = views * (math.prod(self.shape) + COST_PER_FILTERED_COLUMN * self.columns)
        return per_slice + COST_PER_CALL / slices < backprojecting

    def image(self, projections: Tensor, matrices: Tensor, window: str) -> Tensor:
        """The 2D image (y, x) of weighted projections (view, column)."""
        return self._slices(projections[None], matrices[None, :, -1], window)[0]

    def volume(self, projections: Tensor, matrices: Tensor, window: str, depth: int) -> Tensor:
        """The image (depth, y, x) of weighted projections (view, row, column), whose rows are level."""
        heights = torch.arange(depth).to(matrices)[:, None]
        # For each slice and view, (y, x, 1) goes to a row by one vector, and to a column by another.
        in_slices = matrices[:, 1:, 1:].repeat(depth, 1, 1, 1)
        in_slices[..., -1] += heights[..., None] * matrices[:, 1:, 0]
        to_row, to_column = in_slices.unbind(2)
        middle = matrices.new_tensor([*((size - 1) / 2 for size in self.shape), 1])
        below, above, fraction = _rows_around(projections, to_row @ middle)
        volume = self._slices(below.lerp(above, fraction), to_column, window)
        if not _is_differentiated(matrices):
            return volume

        # A tilt of the rows, to first order. These terms are zero, but their derivatives are not.
        for axis, shape in enumerate([(-1, 1), (1, -1)]):
            tilt = to_row[..., axis, None].to(projections)
            from_middle = centred(self.shape[axis]).to(projections).reshape(shape)
            volume = volume + from_middle * self._slices(tilt * (above - below), to_column, window)
        return volume

    @property
    def _samples(self) -> int:
        """On each spoke."""
        return min(self.frequencies, (self.frequencies + THINNING_END + 1) // 2)

    @property
    def _margin(self) -> int:
        """The columns that are added on each side of a row."""
        return (self.period - self.columns) // 2

    @property
    def _plane(self) -> tuple[int, ...]:
        """The number of frequencies along y and x."""
        return tuple(fft_length(max(math.ceil(OVERSAMPLING * size), SPOKE_TAPS)) for size in self.shape)

    def _slices(self, sinograms: Tensor, to_column: Tensor, window: str) -> Tensor:
        """From (slice, view, column) to (slice, y, x). `to_column` (slice, view, 3) takes (y, x, 1)."""
        along_y, along_x, offset = to_column.unbind(-1)
        height, width = self.shape
        origin = (
            along_y * (height // 2) + along_x * (width // 2) + offset + self._margin
        )  # In the padded row.
        steps = (torch.stack([along_x, along_y, origin], -1) / self.period).to(sinograms)

        at_once = _at_once(max(sinograms.shape[1] * self.period, math.prod(self._plane)))
        images = (
            self._inverse_along_x(self._inverse_along_y(self._spread(some, their_steps, window)))
            for some, their_steps in zip(sinograms.split(at_once), steps.split(at_once), strict=True)
        )
        return _joined(images, len(sinograms), axis=0)

    def _spread(self, sinograms: Tensor, steps: Tensor, window: str) -> Tensor:
        """The filtered spectra on half planes (slice, frequency along x from −1, frequency along y)."""
        slices, views, _ = sinograms.shape
        places = spoke_places(self._samples, THINNING_END)
        below_nyquist = torch.minimum(places, self.period - places)  # Beyond it, the spectrum is mirrored.
        response = _response(self.period, self.frequencies, self._samples, window).to(sinograms)

        def filtered_spectra(rows: Tensor) -> Tensor:
            spectra = torch.fft.rfft(extended(rows, self._margin), self.period)
            samples = spectra.gather(-1, below_nyquist.expand(*rows.shape[:2], -1))
            return torch.view_as_real(samples).mul_(response)

        parts = sinograms.split(_at_once(slices * self.period), 1)
        spectra = _joined(map(filtered_spectra, parts), views, axis=1)
        plane_y, plane_x = self._plane
        kernel = Spokes((plane_x // 2 + SPOKE_TAPS - 1, plane_y, 2), (views, self._samples, 2), THINNING_END)
        return torch.view_as_complex(run(kernel, spectra, steps, batch=(slices,), transpose=True))

    def _inverse_along_y(self, planes: Tensor) -> Tensor:
        """From half planes to (slice, y, frequency along x from 0 to Nyquist's)."""
        slices, frequencies, plane_y = planes.shape

        def inverse(rows: Tensor) -> Tensor:
            return _central(torch.fft.ifft(rows, norm="forward"), self.shape[0]).mT

        parts = planes.split(_at_once(slices * plane_y), 1)
        spectra = _joined(map(inverse, parts), frequencies, axis=2)
        # The window reaches one frequency beyond each end, whose mirror image lies within.
        spectra[..., 2] += spectra[..., 0].conj()
        spectra[..., -3] += spectra[..., -1].conj()
        # A real FFT counts all frequencies twice but those at the ends.
        spectra[..., 1] *= 2
        spectra[..., -2] *= 2
        return spectra[..., 1:-1]

    def _inverse_along_x(self, spectra: Tensor) -> Tensor:
        """From the result of `_inverse_along_y` to images (slice, y, x), without the window's shading."""
        height, width = self.shape
        plane_y, plane_x = self._plane

        def inverse(rows: Tensor) -> Tensor:
            return _central(torch.fft.irfft(rows, plane_x, norm="forward"), width)

        parts = spectra.split(_at_once(len(spectra) * plane_x), 1)
        images = _joined(map(inverse, parts), height, axis=1)
        along_y = _window_correction(height, plane_y).to(images)
        along_x = _window_correction(width, plane_x).to(images)
        return images.mul_(along_y[:, None]).mul_(along_x)


def has_level_rows(matrices: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether each slice's shadow lies along one row in every view, as a 2D image's always does."""
    if len(shape) == 2:
        return True
    drift = matrices.detach()[:, 1, 1:3].abs() @ matrices.new_tensor(shape[1:])
    return bool(drift.max() < MAX_ROW_DRIFT)


def _rows_around(projections: Tensor, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows below and above `positions` (slice, view), or zeros, and the fraction between them."""
    views, rows, _ = projections.shape
    whole = positions.detach().floor()

    def row(index: Tensor) -> Tensor:
        is_inside = (index >= 0) & (index < rows)
        in_stack = index.clamp(0, rows - 1).long() + rows * torch.arange(views)
        values = projections.flatten(0, 1).index_select(0, in_stack.flatten()).unflatten(0, index.shape)
        return values.mul_(is_inside[..., None].to(values))

    return row(whole), row(whole + 1), (positions - whole)[..., None].to(projections)


def _is_differentiated(values: Tensor) -> bool:
    return values.requires_grad or forward_ad.unpack_dual(values).tangent is not None


def _at_once(values_each: int) -> int:
    return max(VALUES_AT_ONCE // values_each, 1)


def _joined(parts: Iterator[Tensor], size: int, axis: int) -> Tensor:
    """As `torch.cat`, for parts that add up to `size`. Unless autograd keeps them, each is freed in turn.

    The next part then reuses its memory. Fresh memory takes as long to map as the FFTs take to run.
    """
    first = next(parts)
    if first.shape[axis] == size:
        return first
    if first.requires_grad:
        return torch.cat([first, *parts], axis)
    whole = first.new_empty(*first.shape[:axis], size, *first.shape[axis + 1 :])
    start = 0
    for part in itertools.chain([first], parts):
        whole.narrow(axis, start, part.shape[axis]).copy_(part)
        start += part.shape[axis]
    return whole


def _central(periodic: Tensor, size: int) -> Tensor:
    """The `size` entries around index 0 of the last axis, which then is index size // 2."""
    before = size // 2
    return torch.cat([periodic[..., periodic.shape[-1] - before :], periodic[..., : size - before]], -1)


def _remembered(table: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keeps the last few results, except in those modes of torch whose tensors must not outlive them."""
    cached = lru_cache(maxsize=16)(table)
    return lambda *arguments: table(*arguments) if is_transient() else cached(*arguments)


@_remembered
def _response(period: int, frequencies: int, samples: int, window: str) -> Tensor:
    """(sample, 2): the factors of the real and imaginary parts, from the filter and the interpolation."""
    index = spoke_places(samples, THINNING_END)
    frequency = index.double() / period
    ramp = ramp_response(period, window)[torch.minimum(index, period - index)]
    interpolation = frequency.sinc().square()  # Linear between the pixels, as in `backproject`.
    end = frequencies / period
    to_end = ((end - frequency) / (end - NYQUIST)).clamp(max=1)
    fade = (to_end * math.pi / 2).sin().square()
    thinned = ((index.double() - THINNING_START) / (THINNING_END - THINNING_START)).clamp(0, 1)
    handed_over = (thinned * math.pi / 2).sin().square()  # From the odd frequencies to the even ones.
    share = 1 + handed_over.where(index % 2 == 0, -handed_over)
    response = ramp * interpolation * fade * share / period
    response[0] /= 2  # All other samples also stand for their negative frequencies.
    conjugation = torch.where(index > period // 2, -1, 1)
    return torch.stack([response, response * conjugation], 1)


@_remembered
def _window_correction(size: int, frequencies: int) -> Tensor:
    """One over the window's transform, at each voxel of an axis whose spectrum has so many frequencies."""
    step = SPOKE_TAPS / 2 / QUADRATURE_POINTS
    distances = (torch.arange(QUADRATURE_POINTS, dtype=torch.float64) + 0.5) * step
    voxels = torch.arange(size) - size // 2
    waves = torch.cos(2 * math.pi * voxels[:, None].double() * distances / frequencies)
    return 1 / (2 * step * (waves * spoke_window(distances)).sum(1))
