"""MATLAB's formats 5 and 7.3: the `CtData` struct of the University of Helsinki's scans, or a plain array."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from tomoflow.io.formats.arrays import chosen_stack
from tomoflow.io.formats.raw import Raw
from tomoflow.io.lists import suspect_degrees
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack, parsing

ANGLES_NAME = re.compile("angle|theta", re.IGNORECASE)
STRUCT_NAMES = ("CtData", "CtDataFull", "CtDataLimited")


def read_matlab(path: Path, inside: str | None = None) -> Raw:
    """Opens a `CtData` struct, or else the file's only stack or sinogram. `inside` names a variable."""
    with parsing(path, "a MATLAB file"):
        is_hdf5 = h5py.is_hdf5(path)  # Format 7.3, which lists the axes in reverse.
        if is_hdf5:
            file = h5py.File(path, "r")
            shapes = {name: getattr(file[name], "shape", ())[::-1] for name in file}
        else:
            shapes = {name: shape for name, shape, _ in whosmat(path)}

        def variable(name: str) -> Any:
            return file[name] if is_hdf5 else loadmat(path, variable_names=[name], simplify_cells=True)[name]

        wanted = None if inside is None else inside.strip("/")
        for name in STRUCT_NAMES:
            if name in shapes and wanted in (None, name):
                return _read_ctdata(path, name, variable(name), is_hdf5)

        name, note = chosen_stack(path, shapes, wanted)
        array = variable(name) if is_hdf5 else np.reshape(variable(name), shapes[name])
        axes = list(range(array.ndim))
        notes = [note]
        if _has_views_last(shapes, name):
            axes = [axes[-1], *axes[:-1]]
            notes.append("but took its last axis for the views, since it is as long as the file's angles")
        if is_hdf5:
            axes = [array.ndim - 1 - axis for axis in axes]
        return Raw(Stack.of(path, lambda: array, tuple(axes)), notes=tuple(notes), is_2d=array.ndim == 2)


def _has_views_last(shapes: dict[str, tuple[int, ...]], name: str) -> bool:
    """MATLAB's radon and TIGRE put the views last. A list of angles in the file shows that by its length."""
    counts = {math.prod(shape) for other, shape in shapes.items() if ANGLES_NAME.search(other)}
    return shapes[name][-1] in counts and shapes[name][0] not in counts


def _read_ctdata(path: Path, name: str, struct: Any, is_hdf5: bool) -> Raw:
    """The line integrals of a fan- or cone-beam scan, with its geometry in mm."""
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


def _pixel_size(parameters: Any) -> float:
    """The size of a pixel after binning. Older files state only the size before it."""
    if "pixelSizePost" in parameters:
        return _number(parameters["pixelSizePost"])
    return _number(parameters["pixelSize"]) * _number(parameters.get("binningPost", 1))


def _number(value: Any) -> float:
    """A MATLAB scalar, which may be stored as an array of one element."""
    return float(np.ravel(value)[0])
