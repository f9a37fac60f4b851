"""A tilt series in an MRC stack."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np

from tomoflow.io.formats.electron.tilt_series import completed
from tomoflow.io.formats.raw import Raw
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Stack, UnusableError, parsing


def read_mrc(path: Path, stated: Setup) -> Raw:
    """Opens an MRC stack. The user's `stated` angles or tilt axis spare it from finding its own."""
    frames, pixel_size = _open_mrc(path)
    if frames.wraps_around():  # The standard's bytes are signed, and those of older programs are not.
        frames = frames.unsigned()
    return completed(Raw(frames, Setup(pixel_size=pixel_size)), path, stated)


def _open_mrc(path: Path) -> tuple[Stack, float | None]:
    """The images, and the size of a pixel if the header gives one."""
    # Microscopes leave out the stamps that the standard asks for.
    with (
        parsing(path, "an MRC stack"),
        warnings.catch_warnings(action="ignore"),
        mrcfile.mmap(path, permissive=True) as file,
    ):
        images = file.data
        if not isinstance(images, np.memmap) or images.ndim != 3:
            claim = f"its header claims {file.header.nz} images of {file.header.ny} × {file.header.nx}"
            raise UnusableError(
                f"cannot read {path}: it is cut short, or not an MRC stack of images; {claim}"
            )
        dtype = images.dtype
        offset = images.offset
        shape = images.shape
        pixel_size = float(file.voxel_size.x)
        frames = Stack.of(path, lambda: np.memmap(path, dtype, "r", offset, shape))
    return frames, (pixel_size if 0 < pixel_size < np.inf else None)
