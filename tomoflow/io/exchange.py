"""Data Exchange (De Carlo et al., 2014): a parallel-beam scan in HDF5."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomoflow import preprocess
from tomoflow.geometry import Geometry
from tomoflow.io.lists import suspect_degrees
from tomoflow.scan import Scan


def read_exchange(path: Path) -> Scan:
    try:
        with h5py.File(path, "r") as file:
            if not isinstance(file.get("exchange/data"), h5py.Dataset):
                raise ValueError(
                    f"{path} has no /exchange/data, so it is not a Data Exchange scan; "
                    f"it holds {', '.join(file) or 'nothing'}"
                )
            group = file["exchange"]
            data, flats, darks = (_frames(group.get(name)) for name in ("data", "data_white", "data_dark"))
            if data is None:
                raise ValueError(f"/exchange/data in {path} is empty")
            angles, notes = _angles(group.get("theta"), len(data))
    except OSError as error:
        raise ValueError(f"cannot read {path}: it is damaged, or not an HDF5 file ({error})") from error

    for name, frames in (("data_white", flats), ("data_dark", darks)):
        if frames is not None and frames.shape[1:] != data.shape[1:]:
            raise ValueError(
                f"{name} has frames of shape {frames.shape[1:]}, but those of data are {data.shape[1:]}"
            )
    dark = 0.0 if darks is None else darks.mean(0)
    if flats is None:
        projections, steps = preprocess.from_images(data - dark)
    else:
        projections, steps = preprocess.from_counts(data, flats.mean(0), dark)
    rows, columns = data.shape[1:]
    geometry = Geometry.parallel(angles, (rows, columns, columns), (rows, columns))
    return Scan(projections, geometry, notes=notes + steps)


def _frames(dataset: Any) -> np.ndarray | None:
    """(frame, row, column), or None where the file has none."""
    if dataset is None or not dataset.size:
        return None
    if dataset.ndim not in (2, 3) or dataset.dtype.kind not in "iuf":
        raise ValueError(
            f"{dataset.name} must be a stack of images, but is {dataset.dtype} of shape {dataset.shape}"
        )
    frames = dataset[()].astype(np.float32)
    if frames.ndim == 2:  # A sinogram, or a single flat or dark frame.
        return frames[:, None] if dataset.name.endswith("/data") else frames[None]
    axes = _text(dataset.attrs.get("axes", "theta:y:x")).split(":")
    if len(axes) != 3 or not {"y", "x"} < set(axes):
        raise ValueError(
            f"{dataset.name} has the axes {':'.join(axes)}; they must be y, x and an angle, in any order"
        )
    return np.moveaxis(frames, (axes.index("y"), axes.index("x")), (1, 2))


def _angles(theta: Any, views: int) -> tuple[np.ndarray, list[str]]:
    if theta is None:
        return np.arange(views) * np.pi / views, ["the file has no angles: assumed even steps over 180°"]
    unit = _text(theta.attrs.get("units", "degrees"))
    if not unit.startswith(("deg", "rad", "°")):
        raise ValueError(f"theta is in {unit!r}; set its units attribute to degrees or radians")
    values = np.asarray(theta[()], np.float64).ravel()
    if unit.startswith("rad"):
        return values, []
    return np.radians(values), suspect_degrees(values)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()
