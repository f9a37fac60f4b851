"""The `CtData` struct of the University of Helsinki's scans, in MATLAB's formats 5 and 7.3."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from tomoflow.io.lists import suspect_degrees
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw, Stack, UnusableError, parsing

STRUCT_NAMES = ("CtData", "CtDataFull", "CtDataLimited")


def read_ctdata(path: Path) -> Raw:
    """Opens the line integrals of a fan- or cone-beam scan, with its geometry in mm."""
    with parsing(path, "a MATLAB file with a CtData struct"):
        is_hdf5 = h5py.is_hdf5(path)
        if is_hdf5:  # Format 7.3
            file = h5py.File(path, "r")
            name = _struct_name(path, list(file))
            struct = file[name]
        else:
            name = _struct_name(path, [variable for variable, *_ in whosmat(path)])
            struct = loadmat(path, variable_names=[name], simplify_cells=True)[name]
        sinogram = struct["sinogram"]
        parameters = struct["parameters"]

        # In MATLAB, the sinogram is (view, column) or (column, view, row). HDF5 lists the axes in reverse.
        is_2d = sinogram.ndim == 2
        axes: tuple[int, ...] = (0, 1) if is_2d else (1, 2, 0)
        if is_hdf5:
            axes = tuple(sinogram.ndim - 1 - axis for axis in axes)
        frames = Stack.of(path, lambda: sinogram, axes)

        degrees = np.ravel(parameters["angles"]).astype(np.float64)
        source_distance = _number(parameters["distanceSourceOrigin"])
        setup = Setup(
            angles=np.radians(degrees),
            source_distance=source_distance,
            detector_distance=_number(parameters["distanceSourceDetector"]) - source_distance,
            pixel_size=_pixel_size(parameters),
            signal="integrals",
        )
    notes = (f"read {name}; lengths are in mm", *suspect_degrees(degrees))
    return Raw(frames, setup, notes=notes, is_2d=is_2d)


def _struct_name(path: Path, variables: list[str]) -> str:
    """The first of `STRUCT_NAMES` that is among the file's variables."""
    for name in STRUCT_NAMES:
        if name in variables:
            return name
    raise UnusableError(
        f"{path} has no {' or '.join(STRUCT_NAMES)}; it holds {', '.join(variables) or 'nothing'}"
    )


def _pixel_size(parameters: Any) -> float:
    """The size of a pixel after binning. Older files state only the size before it."""
    if "pixelSizePost" in parameters:
        return _number(parameters["pixelSizePost"])
    return _number(parameters["pixelSize"]) * _number(parameters.get("binningPost", 1))


def _number(value: Any) -> float:
    """A MATLAB scalar, which may be stored as an array of one element."""
    return float(np.ravel(value)[0])
