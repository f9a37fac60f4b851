"""Reading scans."""

import os
from pathlib import Path

from tomoflow import checks
from tomoflow.io.arrays import read_arrays
from tomoflow.io.exchange import read_exchange
from tomoflow.io.tilt_series import read_tilt_series
from tomoflow.scan import Scan

__all__ = ["read"]

HDF5 = (".h5", ".hdf5", ".hdf")
MRC = (".mrc", ".mrcs", ".st", ".ali")


def read(
    path: str | os.PathLike[str],
    *,
    angles: str | os.PathLike[str] | None = None,
    tilt_axis: str | None = None,
) -> Scan:
    """Opens a plain-array `.npz`, a Data Exchange `.h5` or an MRC tilt series. `notes` say what was assumed.

    For MRC, `angles` names a list in degrees, by default the `.tlt` or `.rawtlt` beside it, and
    `tilt_axis` is the direction of the axis in its images, 'x' or 'y', by default found from them.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is a folder; name a scan file" if path.is_dir() else f"there is no file {path}"
        )
    suffix = path.suffix.lower()
    if suffix in MRC:
        tilt_axis = tilt_axis and checks.one_of(tilt_axis, ("x", "y"), "tilt_axis")
        return read_tilt_series(path, Path(angles) if angles else None, tilt_axis)
    if suffix != ".npz" and suffix not in HDF5:
        raise ValueError(f"cannot tell the format of {path}; scans end in {', '.join(('.npz', *HDF5, *MRC))}")
    if angles or tilt_axis:
        raise ValueError(
            f"{path} holds its own geometry; an angle list and a tilt axis are only for MRC files"
        )
    return read_arrays(path) if suffix == ".npz" else read_exchange(path)
