"""A tilt series' alignment as IMOD's `.xf` and `.tlt`.

A line of an `.xf` is A11 A12 A21 A22 DX DY. It takes a point (X, Y) of the raw image to A @ (X, Y) + (DX, DY)
in the aligned one, whose tilt axis is its central column. Both are in pixels from their image's centre.
X runs along a row, and Y grows with the row's index in the MRC file.
"""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tomoflow.io import Recording, open_scan
from tomoflow.io.cropping import kept_range
from tomoflow.io.exports.ideal import IdealScan
from tomoflow.io.formats import MRC_SUFFIXES
from tomoflow.runtime import files

SETTING = "tilt_series"  # The key of a `Layout` in a result's settings.
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class Layout:
    """Where a scan lies in the stack that it was read from. Rows and columns count after any transposing."""

    is_transposed: bool
    """Whether the tilt axis runs along the file's x."""
    detector: list[int]
    """The whole images' rows and columns."""
    starts: list[int]
    """The first row and column that were read."""
    ends: list[int]
    """The row and column after the last that were read."""
    views: list[int]
    """The images that were read, as the arguments of a `range`."""
    degrees: list[float]
    """The nominal tilt of each image of the stack."""


def layout_settings(path: Path, recording: Recording) -> dict[str, Any]:
    """What a result's settings must hold for `write_alignment`. It is nothing unless the scan is an MRC."""
    if path.suffix.lower() not in MRC_SUFFIXES or recording.geometry.beam != "parallel":
        return {}
    setup = recording.setup
    whole = open_scan(path, replace(setup, views=None, rows=None, columns=None, binning=None)).geometry
    views = kept_range(setup.views, whole.views, "views")
    rows = kept_range(setup.rows, whole.detector[0], "rows")
    columns = kept_range(setup.columns, whole.detector[1], "columns")
    layout = Layout(
        is_transposed=setup.tilt_axis == "x",
        detector=list(whole.detector),
        starts=[rows.start, columns.start],
        ends=[rows.stop, columns.stop],
        views=[views.start, views.stop, views.step],
        degrees=whole.angles.rad2deg().round(decimals=4).tolist(),
    )
    return {SETTING: asdict(layout)}


def recorded_layout(settings: dict[str, Any]) -> Layout:
    """The layout in a result's settings, or a ValueError if they have none."""
    if SETTING not in settings:
        raise ValueError(
            "an .xf applies to an MRC tilt series in parallel beam, and this result records none; "
            "run tomoflow reconstruct on that stack with this release, or export --show projections"
        )
    return Layout(**settings[SETTING])


def tilts_path(path: Path) -> Path:
    """The list of tilts that goes with the `.xf` at `path`."""
    return path.with_suffix(".tlt")


def write_alignment(path: Path, ideal: IdealScan, layout: Layout) -> list[str]:
    """Writes an `.xf` and a `.tlt`, with a line for each image of the stack. Returns notes."""
    widths = np.subtract(layout.ends, layout.starts) / ideal.geometry.detector
    transforms = np.stack([_transform(ideal, view, layout, widths) for view in range(ideal.geometry.views)])

    views = np.arange(*layout.views)
    degrees = np.array(layout.degrees)
    # An image that was not read has no alignment of its own, and borrows that of the nearest tilt.
    nearest = np.abs(degrees[:, None] - degrees[views]).argmin(1)
    nearest[views] = np.arange(len(views))
    changes = ideal.geometry.angles.rad2deg().numpy() - degrees[views]
    changes = (changes + 180) % 360 - 180

    with files.replacing(path) as transforms_draft, files.replacing(tilts_path(path)) as tilts_draft:
        np.savetxt(transforms_draft, transforms[nearest], fmt=["%11.7f"] * 4 + ["%11.3f"] * 2)
        np.savetxt(tilts_draft, degrees + changes[nearest], fmt="%9.3f")
    return [*ideal.error_notes(float(widths.mean())), *_notes(transforms, layout)]


def _transform(ideal: IdealScan, view: int, layout: Layout, widths: np.ndarray) -> np.ndarray:
    """One line of the `.xf`. `widths` are the height and width of the scan's pixel, in those of the file."""
    # Three points fix an affine map. They are (row, column), first in the scan's pixels.
    corners = torch.tensor([[0, 0], [1, 0], [0, 1]], dtype=torch.float64)
    crop_centre = (np.add(layout.starts, layout.ends) - layout.detector) / 2
    raw = ideal.measured_positions(corners, view).numpy() * widths + crop_centre
    aligned = corners.numpy() * widths
    aligned[:, 0] += crop_centre[0]  # The sample stays where it was along the axis.

    if layout.is_transposed:
        # The scan's (row, column) are the file's (X, Y) already. But a transpose is a mirror, and would
        # change the sample's hand. Reversing the axis makes it a quarter turn, and changes no tilt.
        aligned[:, 0] *= -1
    else:
        raw = raw @ SWAP
    aligned = aligned @ SWAP
    solution = np.linalg.solve(np.c_[raw, np.ones(3)], aligned)
    return np.r_[solution[:2].T.ravel(), solution[2]]


def _notes(transforms: np.ndarray, layout: Layout) -> list[str]:
    a11, a12 = transforms[:, :2].mean(0)
    rows, columns = layout.detector
    notes = [
        f"the tilt axis is {np.degrees(np.arctan2(a12, a11)):.1f}° from the images' y; if your microscope's "
        "is about 180° from that, negate the tilts, or the tomogram is mirrored"
    ]
    if layout.is_transposed and rows != columns:
        notes.append(f"the images turn by a quarter; give newstack -size {columns},{rows}")
    left_out = sorted(set(range(len(layout.degrees))) - set(range(*layout.views)))
    if left_out:
        numbers = ",".join(str(view + 1) for view in left_out)
        notes.append(
            f"{len(left_out)} images were not read, and repeat the alignment of the nearest tilt; "
            f"exclude them in IMOD, which counts from 1: {numbers}"
        )
    return notes
