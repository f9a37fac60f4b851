"""One reader for each family of file formats, and the table that picks a reader by a file's ending.

To add a scanner's format:

1. Write a module in this folder with a function `read_<format>(path: Path) -> Raw`.
   `read_array` in `arrays.py` is the shortest example, and `hdf5.py` has flats, darks and angles.
2. Register it in `_readers` below, under the file's ending in lower case. If a user may name the scan's
   folder instead, let `header_in` in `headers.py` find the file there.
3. Add a row to the table in docs/files.md, and a test to tests/io/test_scanners.py.

A reader must return a `Raw`, which is defined in `tomoflow/io/stacks.py`. Only `frames` is required:

- `frames`: the projections as the detector recorded them, as a `Stack` of (view, row, column).
  `Stack.of` makes one from anything that indexes like an array, so that the images can stay on disk.
- `setup`: what the file says of the geometry and the signal, as a `Setup`. Angles are in radians,
  distances run from the rotation axis, and all lengths share one unit.
- `flats`, `darks`: the frames with an open beam, and with no beam.
- `notes`: a sentence for the user on each thing that was assumed or left out.
- `is_2d`: true for a sinogram, whose frames have one row each.

A reader does not correct, crop or bin: `Recording` does that for every format, and lets the user's
settings override the file's. A reader parses inside `with parsing(path, "a ... file")`, which turns a
library's errors into one line, and raises `UnusableError` if the file lacks what a scan needs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from tomoflow.io.formats import arrays, headers, tiffs
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw


def _readers(stated: Setup) -> dict[str, Callable[[Path], Raw]]:
    """The reader for each ending of a file's name. A reader that needs the user's settings gets `stated`."""
    return {
        ".npz": arrays.read_arrays,
        ".npy": arrays.read_array,
        ".xtekct": headers.read_nikon,
        ".log": headers.read_skyscan,
        **dict.fromkeys(tiffs.SUFFIXES, tiffs.read_tiff),
        **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), _read_hdf5),
        **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali"), partial(_read_tilt_series, stated=stated)),
        ".mat": _read_ctdata,
    }


def read_raw(path: Path, stated: Setup) -> Raw:
    """Opens a file or a folder with the reader for its format. `stated` holds the user's settings."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if path.is_dir():
        header = headers.header_in(path)
        if header is None:
            return tiffs.read_folder(path)
        raw = read_raw(header, stated)
        return replace(raw, notes=(f"read {header.name}", *raw.notes))

    readers = _readers(stated)
    suffix = path.suffix.lower()
    if suffix not in readers:
        endings = ", ".join(readers)
        raise ValueError(f"cannot tell the format of {path}; a scan is a folder, or ends in {endings}")
    return readers[suffix](path)


# These readers are imported late, so that the libraries for HDF5, MRC and MATLAB load only for their files.


def _read_hdf5(path: Path) -> Raw:
    from tomoflow.io.formats.hdf5 import read_hdf5

    return read_hdf5(path)


def _read_tilt_series(path: Path, stated: Setup) -> Raw:
    from tomoflow.io.formats.tilt_series import read_tilt_series

    return read_tilt_series(path, stated)


def _read_ctdata(path: Path) -> Raw:
    from tomoflow.io.formats.ctdata import read_ctdata

    return read_ctdata(path)
