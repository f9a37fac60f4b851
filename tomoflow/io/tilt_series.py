"""An electron tilt series: an MRC stack, and a list of angles."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np

from tomoflow import checks, preprocess
from tomoflow.geometry import Geometry
from tomoflow.io.lists import read_list, suspect_degrees
from tomoflow.scan import Scan


def read_tilt_series(path: Path, angles: Path | None, tilt_axis: str | None) -> Scan:
    images, pixel_size = _stack(path)
    checks.finite(checks.as_tensor(images, "the images"), f"the images in {path}")
    degrees = read_list(angles or _angle_list(path))
    notes = suspect_degrees(degrees)
    if tilt_axis is None:
        tilt_axis = "x" if preprocess.axis_is_horizontal(images) else "y"
        notes.append(
            f"took the tilt axis to run along {tilt_axis} in the images; if it does not, give the tilt axis"
        )
    projections, steps = preprocess.from_images(images.transpose(0, 2, 1) if tilt_axis == "x" else images)
    rows, columns = projections.shape[1:]
    geometry = Geometry.parallel(
        np.radians(degrees),
        (rows, columns, columns),
        (rows, columns),
        pixel_size=pixel_size,
        voxel_size=pixel_size,
    )
    return Scan(projections, geometry, notes=notes + steps)


def _stack(path: Path) -> tuple[np.ndarray, float]:
    """The images, and their pixel size in the header's ångströms, or 1."""
    problem = f"cannot read {path}: it is cut short, or not an MRC stack of images"
    try:
        # Microscopes leave out the stamps that the standard asks for.
        with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, permissive=True) as file:
            data, size = file.data, float(file.voxel_size.x)
            usable = data is not None and data.ndim == 3 and data.size and data.dtype.kind in "iuf"
            images = np.array(data, np.float32) if usable else None
    except (ValueError, OverflowError, MemoryError) as error:
        raise ValueError(f"{problem} ({error})") from error
    if images is None:
        raise ValueError(problem)
    return images, size if 0 < size < np.inf else 1.0


def _angle_list(path: Path) -> Path:
    for suffix in (".tlt", ".rawtlt"):
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    raise FileNotFoundError(
        f"{path} holds no angles, and there is no {path.stem}.tlt or {path.stem}.rawtlt beside it; "
        "name the list of angles"
    )
