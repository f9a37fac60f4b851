"""Images and volumes, such as a template."""

from pathlib import Path

import mrcfile
import numpy as np
import tifffile

from tomoflow.result import load
from tomoflow.runtime import checks

SUFFIXES = (".npy", ".tif", ".tiff", ".mrc", ".h5")


def read_image(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    """The array, and the size of its voxels if the file is a result or an MRC that states it."""
    suffix = checks.one_of(path.suffix.lower(), SUFFIXES, f"the ending of {path}")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if suffix == ".h5":
        result = load(path)
        return result.image.numpy(), result.grid.voxel_size
    try:
        if suffix != ".mrc":
            return np.load(path, allow_pickle=False) if suffix == ".npy" else tifffile.imread(path), None
        with mrcfile.open(path) as file:
            sizes = tuple(float(size) for size in file.voxel_size.item()[::-1])[-file.data.ndim :]
            return file.data.copy(), sizes if min(sizes) > 0 else None
    except (ValueError, EOFError, tifffile.TiffFileError) as error:
        raise ValueError(f"cannot read {path}: it is damaged, or not a plain array ({error})") from error
