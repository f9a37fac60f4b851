"""The `CtData` struct of the University of Helsinki's scans, in MATLAB's formats 5 and 7.3."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from tomoflow.io.lists import suspect_degrees
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw, Stack, UnusableError, parsing

NAMES = ("CtData", "CtDataFull", "CtDataLimited")


def read_ctdata(path: Path) -> Raw:
    with parsing(path, "a MATLAB file with a CtData struct"):
        # Format 7.3 is HDF5, which lists the axes in the reverse of MATLAB's order.
        file = h5py.File(path, "r") if (newer := h5py.is_hdf5(path)) else None
        held = list(file) if file else [name for name, *_ in whosmat(path)]
        if (name := next((name for name in NAMES if name in held), None)) is None:
            raise UnusableError(
                f"{path} has no {' or '.join(NAMES)}; it holds {', '.join(held) or 'nothing'}"
            )
        struct = file[name] if file else loadmat(path, variable_names=[name], simplify_cells=True)[name]
        sinogram, parameters = struct["sinogram"], struct["parameters"]
        axes = (0, 1) if sinogram.ndim == 2 else (1, 2, 0)
        frames = Stack.of(
            path, lambda: sinogram, tuple(sinogram.ndim - 1 - axis for axis in axes) if newer else axes
        )

        def number(key: str, default: Any = None) -> float:
            return float(np.ravel(parameters[key] if default is None else parameters.get(key, default))[0])

        degrees, source = np.ravel(parameters["angles"]).astype(np.float64), number("distanceSourceOrigin")
        setup = Setup(
            angles=np.radians(degrees),
            source_distance=source,
            detector_distance=number("distanceSourceDetector") - source,
            # Older files state only the pixel before binning.
            pixel_size=number("pixelSizePost")
            if "pixelSizePost" in parameters
            else number("pixelSize") * number("binningPost", 1),
            signal="integrals",
        )
    return Raw(
        frames,
        setup,
        notes=(f"read {name}; lengths are in mm", *suspect_degrees(degrees)),
        flat=sinogram.ndim == 2,
    )
