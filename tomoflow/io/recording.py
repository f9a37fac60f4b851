"""A scan on disk: its geometry at once, and its line integrals piece by piece."""

import math
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tomoflow import preprocess
from tomoflow.data import masks
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan, view_times
from tomoflow.io.formats import tiffs
from tomoflow.io.formats.arrays import read_array
from tomoflow.io.lists import read_angles, read_list
from tomoflow.io.setup import File, Setup
from tomoflow.io.stacks import BYTES_AT_ONCE, Raw, Stack
from tomoflow.operators.resampling import binned
from tomoflow.runtime import checks
from tomoflow.runtime.shares import WHOLE, Share

MOST_BAD = 0.3  # The share of unusable pixels beyond which the files cannot belong together.
SAMPLED_PIXELS, STRIPE_VIEWS = 2**23, 128


class Recording:
    """`geometry` and `times` are those of what `read` gives, after any cropping and binning."""

    def __init__(self, raw: Raw, stated: Setup) -> None:
        self._raw, self._notes, self.setup = raw, list(raw.notes), stated.over(raw.setup)
        if stated.angles is not None or stated.angle_range is not None:
            self._notes = [note for note in self._notes if "angles" not in note]
        self._frames, setup = self._upright(raw.frames), self.setup
        crops = zip(
            (setup.views, setup.rows, setup.columns),
            self._frames.shape,
            ("views", "rows", "columns"),
            strict=True,
        )
        self._views, self._rows, self._columns = (_kept(*crop) for crop in crops)
        views = len(self._frames)
        times = (
            read_list(Path(setup.times), "time")
            if isinstance(setup.times, str | os.PathLike)
            else setup.times
        )
        self.times = view_times(times, views)[self._views.start : self._views.stop : self._views.step]
        self._cropped = self._geometry(setup.geometry(self._angles(), self._frames.shape[1 + raw.flat :]))
        self.binning = setup.binning or 1
        self.geometry = self._cropped if self.binning == 1 else self._cropped.binned(self.binning)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed so far. Looking at the images, as `sample` and `read` do, adds to it."""
        return tuple(self._notes)

    @property
    def absent(self) -> str:
        """Why there is nothing to read, where a header stands alone."""
        return self._frames.absent

    def read(self, binning: float = 1, *, shared: bool = False) -> Scan:
        """All of it, or if `shared` this process's views; binned further on the way if asked."""
        factor = self.binning * binning
        geometry = self._cropped if factor == 1 else self._cropped.binned(factor)
        share = Share.of(geometry.views) if shared else WHOLE
        shape, own = share.shape(geometry.projection_shape), np.arange(geometry.views)[share.own]
        remedy = "crop or bin the scan, or reconstruct it in slabs with --memory"
        checks.fits(3 * 4 * math.prod(shape), f"a scan of {shape}", remedy)
        projections, mask, masked = None, None, 0
        for views in self._frames.chunks(own):
            part = self._piece(views, slice(None))
            masked += 0 if part.mask is None else int((~part.mask).sum())
            part = binned(part, factor)
            projections = part.projections.new_empty(shape) if projections is None else projections
            projections[views - own[0]] = part.projections
            if part.mask is not None:
                mask = torch.ones(shape, dtype=torch.bool) if mask is None else mask
                mask[views - own[0]] = part.mask
        assert projections is not None
        notes = self._counted(int(share.summed(torch.tensor(masked))))
        return Scan(projections, geometry, self.times, mask=mask, notes=[*self._notes, *notes], share=share)

    def _counted(self, masked: int) -> list[str]:
        bad = masked / math.prod(self._cropped.projection_shape)
        if (bad > MOST_BAD and self.setup.mask is None) or bad == 1:
            raise ValueError(
                f"{bad:.0%} of the pixels are NaN, saturated, or no brighter than the dark field; "
                "check that the projections, flats and darks are counts from the same scan"
            )
        return [f"masked {masked} dead, saturated or non-finite pixels ({100 * bad:.2g}%)"] if masked else []

    def part(self, views: np.ndarray, rows: slice = slice(None)) -> Scan:
        """Some increasing views of `geometry`, and some of its rows."""
        if self.binning == 1:
            return self._piece(views, rows)
        pieces = [binned(self._piece(some, slice(None)), self.binning) for some in self._frames.chunks(views)]
        geometry = self.geometry[views] if self._raw.flat else self.geometry[views].cropped(rows, slice(None))
        return Scan(torch.cat([piece.projections[:, rows] for piece in pieces]), geometry, self.times[views])

    def columns(self, scan: Scan) -> tuple[float, float]:
        """Of a scan that was read: its first column's place in the file's images, and a column's width."""
        width = len(self._columns) / scan.geometry.detector[-1]
        return self._columns.start + (width - 1) / 2, width

    def sample(self) -> Scan:
        """A few views."""
        return self.part(np.unique(np.linspace(0, self.geometry.views - 1, self._sampled).astype(int)))

    def _piece(self, views: np.ndarray, rows: slice) -> Scan:
        kept, columns = self._rows[rows], slice(self._columns.start, self._columns.stop)
        taken = slice(kept.start, kept.stop)
        values = self._correction(self._frames.read(np.asarray(self._views)[views], taken), taken)
        if self._offsets is not None:
            values -= self._offsets[taken]
        projections, geometry = (
            torch.from_numpy(np.ascontiguousarray(values[..., columns])),
            self._cropped[views],
        )
        if self._raw.flat:
            projections = projections[:, 0]
        else:
            geometry = geometry.cropped(rows, slice(None))
        return Scan(projections, geometry, self.times[views], mask=~projections.isnan())

    @property
    def _sampled(self) -> int:
        return min(max(SAMPLED_PIXELS // math.prod(self._frames.shape[1:]), 2), 1024)

    @cached_property
    def _correction(self) -> preprocess.Correction:
        frames, setup, signal = self._frames, self.setup, self.setup.signal
        sample = frames.read(frames.sample(self._sampled))
        flat, dark = (
            self._field(setup.flats, self._raw.flats, "flats"),
            self._field(setup.darks, self._raw.darks, "darks"),
        )
        # Arrays of floats have been through a program before, which leaves line integrals with no background.
        prepared = frames.dtype.kind == "f" and frames.path.suffix.lower() in (".npy", *tiffs.SUFFIXES)
        if signal is None and flat is None and prepared and not preprocess.background(sample)[1]:
            signal = "integrals"
            self._notes.append("took the values for line integrals")
        correction, notes = preprocess.Correction.guessed(sample, signal, flat, 0.0 if dark is None else dark)
        self._notes += notes
        return correction

    @cached_property
    def _offsets(self) -> np.ndarray | None:
        """(row, column): what to subtract from the line integrals, and NaN where the pixel is bad."""
        if (valid := self._field(self.setup.mask, None, "the mask")) is None and not self.setup.stripes:
            return None
        offsets, views = np.zeros(self._frames.shape[1:], np.float32), self._frames.sample(STRIPE_VIEWS)
        height = max(BYTES_AT_ONCE // (4 * len(views) * offsets.shape[1]), 1)
        for first in self._rows[::height] if self.setup.stripes else ():
            rows = slice(first, min(first + height, self._rows.stop))
            values = torch.from_numpy(self._correction(self._frames.read(views, rows), rows))
            offsets[rows] = preprocess.stripes(masks.filled(values, ~values.isnan()).numpy())
        if self.setup.stripes:
            self._notes.append(f"removed stripes, and found {np.isnan(offsets).sum()} erratic pixels")
        return offsets if valid is None else np.where(valid != 0, offsets, np.nan)

    def _field(self, stated: File | None, own: Stack | float | None, name: str) -> np.ndarray | float | None:
        """The mean of some frames, without any that are unlike the others."""
        frames = own if stated is None else _images(Path(stated))
        if not isinstance(frames, Stack):
            return frames
        if name == "the mask" and len(frames) > 1:
            raise ValueError(f"the mask has {len(frames)} frames; give one, and make single bad values NaN")
        frames = self._upright(frames)
        if self._frames.shape[1] == 1 and name != "the mask":  # Beside a sinogram, each row is a frame.
            frames = frames.rows_as_frames()
        odd = preprocess.odd_frames(frames.thumbnails())
        mean = frames.only(np.flatnonzero(~odd)).mean()
        if mean.shape != self._frames.shape[1:]:
            raise ValueError(
                f"the frames of {name} have shape {mean.shape}, "
                f"but the projections' have {self._frames.shape[1:]}"
            )
        if name != "the mask":
            self._notes.append(f"averaged {np.count_nonzero(~odd)} {name}")
        if odd.any():
            numbers = ", ".join(map(str, np.flatnonzero(odd)))
            self._notes.append(f"left out {name} that are unlike the others: {numbers}, counted from 0")
        return mean

    def _upright(self, frames: Stack) -> Stack:
        if self.setup.tilt_axis == "x" and self._raw.flat:
            raise ValueError("a sinogram has no tilt axis; leave it out")
        return frames.transposed() if self.setup.tilt_axis == "x" else frames

    def _angles(self) -> Tensor:
        given, span, views = self.setup.angles, self.setup.angle_range, len(self._frames)
        if isinstance(given, str | os.PathLike):
            given, notes = read_angles(Path(given))
            self._notes += notes
        elif given is None:
            ends = (
                self._guessed_range()
                if span is None
                else checks.as_precise(span, "angle_range").reshape(-1).tolist()
            )
            if len(ends) not in (1, 2):
                raise ValueError(f"angle_range is a span, or the first and last angle, but is {ends}")
            given = np.radians(
                np.linspace(ends[0] * (len(ends) - 1), ends[-1], views, endpoint=len(ends) == 2)
            )
        angles = checks.as_list(given, "angles")
        if len(angles) != views:
            raise ValueError(
                f"angles has {len(angles)} entries but there are {views} projections; "
                f"pass one angle per projection"
            )
        return -angles if self.setup.reverse else angles

    def _guessed_range(self) -> list[float]:
        """A whole turn if the last view is like the first, and half if it is more like its mirror image."""
        frames = self._frames
        ends = frames.read(frames.sample(2))[[0, -1]].astype(np.float64)
        first, last = np.nan_to_num(
            ends - np.nanmean(ends) if np.isfinite(ends).any() else 0 * np.isnan(ends), posinf=0, neginf=0
        )
        mirrored = np.fft.irfft((np.fft.rfft(first) * np.fft.rfft(last)).sum(0), first.shape[1]).max()
        span, closed = 360 if (first * last).sum() > mirrored else 180, len(frames) % 2 == 1
        self._notes.append(
            f"the file has no angles: from its first and last view, assumed even steps over {span}°, "
            f"{'with' if closed else 'without'} the end; if that is wrong, give the angles or their range"
        )
        return [0, span] if closed else [span]

    def _geometry(self, whole: Geometry) -> Geometry:
        """Cropped, with the grid on what is left."""
        ranges = (self._rows, self._columns)[self._raw.flat :]
        geometry = whole[np.asarray(self._views)].cropped(*(slice(kept.start, kept.stop) for kept in ranges))
        shares = [len(kept) / size for kept, size in zip(ranges, whole.detector, strict=True)]
        shape = [
            max(round(n * share), 1) for n, share in zip(whole.grid.shape, [*shares, shares[-1]], strict=True)
        ]
        geometry = replace(geometry, grid=Grid(shape, whole.grid.voxel_size))
        if self._raw.flat or not (rise := float(geometry.centre[0, 0])):
            return geometry
        magnification = (
            1
            if whole.beam == "parallel"
            else float(whole.direction[0, 1:].norm() / whole.emitter[0, 1:].norm())
        )
        return geometry.raised(-rise / magnification)


def _kept(crop: slice | None, size: int, name: str) -> range:
    if crop and crop.step is not None and (crop.step < 1 or (name != "views" and crop.step > 1)):
        raise ValueError(
            f"{name} cannot be taken in steps of {crop.step}; leave the step out, and bin instead"
        )
    if not (kept := range(size)[crop or slice(None)]):
        raise ValueError(
            f"none of the {size} {name} is left by {kept.start}:{kept.stop}; count from 0, without the end"
        )
    return kept


def _images(path: Path) -> Stack:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if path.suffix.lower() == ".npy":
        raw = read_array(path)
        return (
            Stack.of(path, lambda: raw.frames.read(np.arange(len(raw.frames)))[None, :, 0])
            if raw.flat
            else raw.frames
        )
    if path.is_dir() and not tiffs.listed(path):
        raise ValueError(f"{path} holds no TIFF images; name a folder, a TIFF or an .npy")
    return tiffs.stack(tiffs.listed(path) if path.is_dir() else [path])
