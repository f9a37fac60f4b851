"""From what a detector records to line integrals, and which pixels to leave out."""

from dataclasses import dataclass

import numpy as np

FEW = 0.05  # Beyond this share, saturated or negative pixels are no faults.
STRIPE_WIDTH = 21  # Pixels, twice that of the widest stripe that is removed.
ERRATIC = 3.0  # A pixel that changes from view to view so many times more, or less, than its neighbours.


@dataclass(frozen=True)
class Correction:
    """Of frames (view, row, column). `flat` and `dark` are numbers, or whole frames."""

    signal: str
    """'transmission', 'integrals', or linear with a sample that is 'bright' or 'dark' beside the `flat`."""
    flat: np.ndarray | float = 0.0
    dark: np.ndarray | float = 0.0
    saturation: float = np.inf

    @classmethod
    def guessed(
        cls, sample: np.ndarray, signal: str | None, flat: np.ndarray | float | None, dark: np.ndarray | float
    ) -> tuple["Correction", list[str]]:
        """From some frames, with what was assumed. Without a flat, the ends of their rows are empty space."""
        saturation, notes = np.inf, []
        if sample.dtype.kind in "iu" and signal != "integrals":
            # A detector of 12 or 14 bits fills only part of its integers.
            top = int(sample.max())
            saturation = (
                top
                if top in (2**12 - 1, 2**14 - 1) and (sample == top).sum() > 1
                else np.iinfo(sample.dtype).max
            )
            if (share := (sample == saturation).mean()) > FEW:
                saturation, notes = np.inf, [f"{share:.0%} of the pixels are saturated, too many to mask"]
        if flat is not None and signal in (None, "transmission"):
            return cls("transmission", flat, dark, saturation), notes
        images = sample.astype(np.float32) - dark
        (empty, darker), signed = background(images), (images < 0).mean() > FEW
        if signal == "integrals":
            suspect = darker and not signed
            return cls(signal), [
                "the projections look like transmission; if they are, say so by the signal"
            ] * bool(suspect)
        signal = signal or ("bright" if not darker else "dark" if signed else "transmission")
        said = {
            "bright": f"took the signal as linear, and subtracted a background of {empty:g}",
            "dark": f"the sample is dark on a background of {empty:g}: took the difference",
            "transmission": f"the images look like transmission: took −log over a background of {empty:g}",
        }
        return cls(signal, empty + dark, dark, saturation), [*notes, said[signal]]

    def __call__(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        """Of frames that hold only some `rows`. Dead and saturated pixels come out as NaN."""
        values = frames.astype(
            np.float64 if frames.dtype == np.float64 and self.signal == "integrals" else np.float32
        )
        flat, dark = (
            np.asarray(x[rows] if isinstance(x, np.ndarray) else x, values.dtype)
            for x in (self.flat, self.dark)
        )
        with np.errstate(all="ignore"):
            if self.signal == "transmission":
                values = np.log(np.where(flat > dark, flat - dark, np.nan) / (values - dark))
            elif self.signal != "integrals":
                values = values - flat if self.signal == "bright" else flat - values
        values[~np.isfinite(values) | (frames == self.saturation)] = np.nan
        return values


def background(images: np.ndarray) -> tuple[float, bool]:
    """The level at the ends of the rows, and whether the sample is darker."""
    finite, margin = np.isfinite(images), max(images.shape[-1] // 32, 1)
    ends = np.concatenate([images[..., :margin], images[..., -margin:]], -1)
    if not np.isfinite(ends).any():
        return 0.0, False
    empty = float(np.median(ends[np.isfinite(ends)]))
    return empty, bool(images[finite].mean(dtype=np.float64) < empty)


def odd_frames(thumbnails: np.ndarray) -> np.ndarray:
    """(frame,): the flats or darks, as (frame, patch), that show something else than most do.

    Such a frame departs from the median frame ten times as far as is usual, and by more than a flicker.
    """
    if len(thumbnails) < 3:
        return np.zeros(len(thumbnails), bool)
    median = np.median(thumbnails, 0)
    departures = np.abs(thumbnails - median).max(1)
    return departures > max(10 * np.median(departures), 0.1 * np.abs(median).mean())


def stripes(integrals: np.ndarray) -> np.ndarray:
    """(row, column): what each pixel adds to every view, which makes a ring; NaN where it follows no signal.

    Sorting each pixel's views lines it up with its neighbours, whatever the sample (Vo et al., 2018).
    """
    from scipy.ndimage import median_filter

    def beside(values: np.ndarray) -> np.ndarray:
        return median_filter(values, (1,) * (values.ndim - 1) + (STRIPE_WIDTH,), mode="nearest")

    ranked = np.sort(integrals, 0)
    offsets, changes = np.median(ranked - beside(ranked), 0), np.abs(np.diff(integrals, axis=0)).sum(0)
    usual = beside(changes)
    return np.where((changes > ERRATIC * usual) | (changes < usual / ERRATIC), np.nan, offsets)


def axis_is_horizontal(images: np.ndarray) -> bool:
    """Whether the sample in images (view, y, x) turns about x. Where they cannot tell, y is assumed."""
    sides = [images[:, 0], images[:, -1], images[..., 0], images[..., -1]]
    levels = np.array([side.mean() for side in sides])
    empty = min(sides, key=np.std).mean()
    occupied = np.abs(levels - empty) > 0.1 * abs(images.mean() - empty)
    # A sample is held along its axis, so that is where it leaves the frame.
    if occupied[:2].any() != occupied[2:].any():
        return bool(occupied[2:].any())

    def variation(profiles: np.ndarray) -> float:
        """The mass per slice is the same from every side, and its spectrum even under a shift."""
        spectra = np.abs(np.fft.rfft(profiles))[:, 1:]
        return float(spectra.var(0).sum() / max(np.square(spectra).mean(0).sum(), 1e-300))

    return variation(images.mean(1, np.float64)) < 0.5 * variation(images.mean(2, np.float64))
