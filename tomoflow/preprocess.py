"""From what a detector records to line integrals, and which pixels to leave out."""

from dataclasses import dataclass

import numpy as np

MAX_FAULTY_FRACTION = 0.05  # Beyond this share, saturated or negative pixels are no faults.
PARTIAL_FULL_SCALES = (2**12 - 1, 2**14 - 1)  # A detector of 12 or 14 bits fills only part of its integers.
COLUMNS_PER_MARGIN = 32  # The margin at each end of a row is its length over this.

# Normalised transmission has its brightest values, but for a few, within these bounds.
NORMALISED_BRIGHTEST = (0.1, 1.5)

MIN_FRAMES_TO_COMPARE = 3
OUTLIER_FACTOR = 10  # An outlying frame departs from the median frame so many times as far as is usual.
FLICKER = 0.1  # A departure below this share of the mean level is only a flicker.

STRIPE_WINDOW = 21  # Pixels, twice the width of the widest stripe that is removed.
ERRATIC_FACTOR = 3.0  # An erratic pixel changes between views so many times more, or less, than those nearby.

OCCUPIED_CONTRAST = 0.1  # The sample is at an edge that has over this share of the images' mean contrast.
STEADIER_RATIO = 0.5  # The axis is x only if the profile along x varies less than this times that along y.
TINY = 1e-300  # Prevents a division by zero.


@dataclass(frozen=True)
class Correction:
    """Turns recorded frames, (view, row, column), into line integrals."""

    signal: str
    """'transmission', 'integrals', or linear with a sample that is 'bright' or 'dark' beside the `flat`."""
    flat: np.ndarray | float = 0.0
    """The reading without a sample: one number, or a whole frame of (row, column)."""
    dark: np.ndarray | float = 0.0
    """The reading without a beam, likewise."""
    saturation: float = np.inf
    """The reading of a saturated pixel."""

    @classmethod
    def guessed(
        cls, sample: np.ndarray, signal: str | None, flat: np.ndarray | float | None, dark: np.ndarray | float
    ) -> tuple["Correction", list[str]]:
        """Guesses what is not given from a `sample` of frames, and returns notes on what was assumed.

        Without a flat, the ends of the rows are taken for empty space.
        """
        saturation = np.inf
        notes: list[str] = []
        if sample.dtype.kind in "iu" and signal != "integrals":
            saturation, notes = _saturation(sample)
        if flat is not None and signal in (None, "transmission"):
            return cls("transmission", flat, dark, saturation), notes

        images = sample.astype(np.float32) - dark
        level, sample_is_darker = background(images)
        has_negatives = (images < 0).mean() > MAX_FAULTY_FRACTION
        if not sample_is_darker:
            apparent_signal = "bright"
        elif has_negatives:
            apparent_signal = "dark"
        else:
            apparent_signal = "transmission"

        if signal == "integrals":
            if apparent_signal == "transmission":
                notes.append("the projections look like transmission; if they are, say so by the signal")
            return cls(signal), notes

        signal = signal or apparent_signal
        explanations = {
            "bright": f"took the signal as linear, and subtracted a background of {level:g}",
            "dark": f"the sample is dark on a background of {level:g}: took the difference",
            "transmission": f"the images look like transmission: took −log over a background of {level:g}",
        }
        notes.append(explanations[signal])
        return cls(signal, level + dark, dark, saturation), notes

    def __call__(self, frames: np.ndarray, rows: slice) -> np.ndarray:
        """Corrects frames that hold only the detector's `rows`. Dead and saturated pixels come out as NaN."""
        keeps_double = frames.dtype == np.float64 and self.signal == "integrals"
        values = frames.astype(np.float64 if keeps_double else np.float32)
        flat = _rows_of(self.flat, rows, values.dtype)
        dark = _rows_of(self.dark, rows, values.dtype)
        with np.errstate(all="ignore"):
            if self.signal == "transmission":
                open_beam = np.where(flat > dark, flat - dark, np.nan)
                values = np.log(open_beam / (values - dark))
            elif self.signal == "bright":
                values = values - flat
            elif self.signal == "dark":
                values = flat - values
        values[~np.isfinite(values) | (frames == self.saturation)] = np.nan
        return values


def _rows_of(field: np.ndarray | float, rows: slice, dtype: np.dtype) -> np.ndarray:
    """Some rows of a flat or dark field, or its one level if it is a number."""
    if isinstance(field, np.ndarray):
        return np.asarray(field[rows], dtype)
    return np.asarray(field, dtype)


def _saturation(sample: np.ndarray) -> tuple[float, list[str]]:
    """The reading at which frames of integers saturate; or infinity and a note, if too many pixels do."""
    brightest = int(sample.max())
    if brightest in PARTIAL_FULL_SCALES and (sample == brightest).sum() > 1:
        saturation = brightest
    else:
        saturation = np.iinfo(sample.dtype).max
    fraction = (sample == saturation).mean()
    if fraction > MAX_FAULTY_FRACTION:
        return np.inf, [f"{fraction:.0%} of the pixels are saturated, too many to mask"]
    return saturation, []


def background(images: np.ndarray) -> tuple[float, bool]:
    """The median level at the ends of the rows, and whether the images are darker than that on average."""
    margin = max(images.shape[-1] // COLUMNS_PER_MARGIN, 1)
    ends = np.concatenate([images[..., :margin], images[..., -margin:]], -1)
    if not np.isfinite(ends).any():
        return 0.0, False
    level = float(np.median(ends[np.isfinite(ends)]))
    mean = images[np.isfinite(images)].mean(dtype=np.float64)
    return level, bool(mean < level)


def is_normalised(images: np.ndarray) -> bool:
    """Whether images of a dark sample are scaled so that the open beam, in view or not, reads 1."""
    values = images[np.isfinite(images)]
    if not values.size:
        return False
    darkest, brightest = np.quantile(values, [MAX_FAULTY_FRACTION, 1 - MAX_FAULTY_FRACTION])
    lowest, highest = NORMALISED_BRIGHTEST
    return bool(darkest >= 0 and lowest < brightest < highest)


def outlying_frames(thumbnails: np.ndarray) -> np.ndarray:
    """Marks the flats or darks that show something else than most do: (frame,) from (frame, patch).

    Such a frame departs from the median frame ten times as far as is usual, and by more than a flicker.
    """
    if len(thumbnails) < MIN_FRAMES_TO_COMPARE:
        return np.zeros(len(thumbnails), bool)
    median = np.median(thumbnails, 0)
    departures = np.abs(thumbnails - median).max(1)
    threshold = max(OUTLIER_FACTOR * np.median(departures), FLICKER * np.abs(median).mean())
    return departures > threshold


def stripes(integrals: np.ndarray) -> np.ndarray:
    """What each pixel adds to every view, which makes a ring: (row, column) from (view, row, column).

    It is NaN for a pixel that is stuck or erratic.
    Sorting each pixel's views lines it up with its neighbours, whatever the sample (Vo et al., 2018).
    """
    ranked = np.sort(integrals, 0)
    offsets = np.median(ranked - _median_along_rows(ranked), 0)

    changes = np.abs(np.diff(integrals, axis=0)).sum(0)
    usual_changes = _median_along_rows(changes)
    is_erratic = changes > ERRATIC_FACTOR * usual_changes
    is_stuck = changes < usual_changes / ERRATIC_FACTOR
    return np.where(is_erratic | is_stuck, np.nan, offsets)


def _median_along_rows(values: np.ndarray) -> np.ndarray:
    """The running median over `STRIPE_WINDOW` columns."""
    from scipy.ndimage import median_filter

    window = [1] * values.ndim
    window[-1] = STRIPE_WINDOW
    return median_filter(values, tuple(window), mode="nearest")


def axis_is_horizontal(images: np.ndarray) -> bool:
    """Whether the sample in images (view, y, x) turns about x. Where they cannot tell, y is assumed."""
    edges = [images[:, 0], images[:, -1], images[..., 0], images[..., -1]]
    levels = np.array([edge.mean() for edge in edges])
    empty_level = min(edges, key=np.std).mean()
    contrast = abs(images.mean() - empty_level)
    top, bottom, left, right = np.abs(levels - empty_level) > OCCUPIED_CONTRAST * contrast

    # A sample is held along its axis, so that is where it leaves the frame.
    leaves_along_y = bool(top or bottom)
    leaves_along_x = bool(left or right)
    if leaves_along_x != leaves_along_y:
        return leaves_along_x

    # The mass in each slice across the axis is the same from every side.
    variation_along_x = _variation(images.mean(1, np.float64))
    variation_along_y = _variation(images.mean(2, np.float64))
    return variation_along_x < STEADIER_RATIO * variation_along_y


def _variation(profiles: np.ndarray) -> float:
    """How much profiles (view, position) differ between views, in their spectra, which ignore a shift."""
    spectra = np.abs(np.fft.rfft(profiles))[:, 1:]
    power = np.square(spectra).mean(0).sum()
    return float(spectra.var(0).sum() / max(power, TINY))
