"""Reading an image or a volume, such as a template."""

from pathlib import Path

import mrcfile
import numpy as np
import tifffile

from tomoflow.result import load
from tomoflow.runtime import checks

SUFFIXES = (".npy", ".tif", ".tiff", ".mrc", ".h5")


def read_image(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    """Reads an array, and the size of its voxels if the file is a result or an MRC that states it."""
    suffix = checks.one_of(path.suffix.lower(), SUFFIXES, f"the ending of {path}")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if suffix == ".h5":
        result = load(path)
        return result.image.numpy(), result.grid.voxel_size
    try:
        if suffix == ".mrc":
            return _read_mrc(path)
        if suffix == ".npy":
            return np.load(path, allow_pickle=False), None
        return tifffile.imread(path), None
    except (ValueError, EOFError, tifffile.TiffFileError) as error:
        raise ValueError(f"cannot read {path}: it is damaged, or not a plain array ({error})") from error


def _read_mrc(path: Path) -> tuple[np.ndarray, tuple[float, ...] | None]:
    with mrcfile.open(path) as file:
        x, y, z = file.voxel_size.item()
        voxel_size = (float(z), float(y), float(x))[-file.data.ndim :]
        image = file.data.copy()
    is_stated = min(voxel_size) > 0
    return image, (voxel_size if is_stated else None)
