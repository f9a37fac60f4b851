"""From what a detector records to line integrals. Each step also returns what it did, in words."""

import numpy as np

MOST_BAD = 0.05  # The share of unusable pixels beyond which filling them in would invent the data.


def from_counts(
    counts: np.ndarray, flat: np.ndarray, dark: np.ndarray | float
) -> tuple[np.ndarray, list[str]]:
    """−log((counts − dark) / (flat − dark)), with dead and non-finite pixels filled from their row."""
    with np.errstate(all="ignore"):
        integrals = -np.log((counts - dark) / (flat - dark), dtype=np.float32)
    bad = ~np.isfinite(integrals) | ~(flat > dark)
    if not bad.any():
        return integrals, []
    if bad.mean() > MOST_BAD:
        raise ValueError(
            f"{bad.mean():.0%} of the pixels are NaN, or no brighter than the dark field; "
            "check that the projections, flats and darks are counts from the same scan"
        )
    for *view, row in np.argwhere(bad.any(-1)):
        values, lost = integrals[(*view, row)], bad[(*view, row)]
        if lost.all():
            raise ValueError(
                f"row {row} of projection {view[0]} has no usable pixel; leave that view or row out"
            )
        values[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), values[~lost])
    return integrals, [f"filled {bad.sum()} dead or non-finite pixels from their neighbours"]


def from_images(images: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Line integrals from images without flat fields, taking the ends of their rows for empty space."""
    margin = max(images.shape[-1] // 32, 1)
    empty = float(np.nanmedian(np.concatenate([images[..., :margin], images[..., -margin:]], -1)))
    if not np.nanmean(images) < empty:
        return images - np.float32(empty), [
            f"took the signal as linear, and subtracted a background of {empty:g}"
        ]
    if np.nanmin(images) < 0:
        return np.float32(empty) - images, [
            f"the sample is dark on a background of {empty:g}: took the difference"
        ]
    integrals, notes = from_counts(images, np.asarray(empty, np.float32), 0.0)
    return integrals, [
        f"the images look like transmission: took −log of them over a background of {empty:g}",
        *notes,
    ]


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
