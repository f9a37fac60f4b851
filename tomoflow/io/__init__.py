"""Reading scans."""

from dataclasses import replace
from pathlib import Path

from tomoflow.data.scan import Scan
from tomoflow.io.astra import from_astra, to_astra
from tomoflow.io.formats import tiffs
from tomoflow.io.formats.arrays import read_array, read_arrays
from tomoflow.io.formats.headers import header_in, read_nikon, read_skyscan
from tomoflow.io.recording import Recording
from tomoflow.io.setup import File, Setup
from tomoflow.io.stacks import Raw

__all__ = ["Recording", "Setup", "from_astra", "open_scan", "read", "to_astra"]

HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
MRC = (".mrc", ".mrcs", ".st", ".ali")
READERS = {".npz": read_arrays, ".npy": read_array, ".xtekct": read_nikon, ".log": read_skyscan}
READERS |= dict.fromkeys(tiffs.SUFFIXES, tiffs.read_tiff)


def read(path: File, setup: Setup | File | None = None, *, shared: bool = False) -> Scan:
    """A scan as a scanner wrote it, as line integrals with their geometry. Its `notes` say what was assumed.

    `setup`, or the TOML file that it names, states what the file lacks, and how to prepare it.
    If `shared`, each process of a job reads only its own run of the views; see `Scan.shared`.
    """
    return open_scan(path, setup).read(shared=shared)


def open_scan(path: File, setup: Setup | File | None = None) -> Recording:
    """As `read`, but it leaves the images on disk until they are asked for."""
    stated = setup if isinstance(setup, Setup) else Setup() if setup is None else Setup.load(setup)
    return Recording(_raw(Path(path), stated), stated)


def _raw(path: Path, stated: Setup) -> Raw:
    """The libraries for HDF5, MATLAB and MRC load only for their own files."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if path.is_dir():
        if (header := header_in(path)) is None:
            return tiffs.read_folder(path)
        raw = _raw(header, stated)
        return replace(raw, notes=(f"read {header.name}", *raw.notes))
    if (suffix := path.suffix.lower()) in READERS:
        return READERS[suffix](path)
    if suffix in HDF5:
        from tomoflow.io.formats.hdf5 import read_hdf5

        return read_hdf5(path)
    if suffix in MRC:
        from tomoflow.io.formats.tilt_series import read_tilt_series

        return read_tilt_series(path, stated)
    if suffix == ".mat":
        from tomoflow.io.formats.ctdata import read_ctdata

        return read_ctdata(path)
    endings = ", ".join((*READERS, *HDF5, *MRC, ".mat"))
    raise ValueError(f"cannot tell the format of {path}; a scan is a folder, or ends in {endings}")
