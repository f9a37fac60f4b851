"""An electron tilt series: an MRC stack, and a list of angles."""

import math
import warnings
from pathlib import Path

import mrcfile
import numpy as np

from tomoflow import preprocess
from tomoflow.io.setup import Setup, states_angles
from tomoflow.io.stacks import SAMPLED_PIXELS, Raw, Stack, UnusableError, parsing

ANGLE_SUFFIXES = (".tlt", ".rawtlt")
# How many views are read to guess the tilt axis, and about how many to tell signed bytes from unsigned.
MIN_AXIS_VIEWS = 4
MAX_AXIS_VIEWS = 80
SIGN_VIEWS = 4


def read_tilt_series(path: Path, stated: Setup) -> Raw:
    """Opens an MRC stack. The user's `stated` angles or tilt axis spare it from finding its own."""
    frames, pixel_size = _open_mrc(path)
    angle_file = _angle_file(path)
    if angle_file is None and not states_angles(stated):
        raise FileNotFoundError(
            f"{path} holds no angles, and there is no {path.stem}.tlt or {path.stem}.rawtlt beside it; "
            "name the list of angles"
        )
    notes = []
    axis = stated.tilt_axis
    if axis is None:
        axis = _guess_tilt_axis(frames)
        notes.append(
            f"took the tilt axis to run along {axis} in the images; if it does not, give the tilt axis"
        )
    return Raw(frames, Setup(angles=angle_file, tilt_axis=axis, pixel_size=pixel_size), notes=tuple(notes))


def _open_mrc(path: Path) -> tuple[Stack, float]:
    """The images, and the size of a pixel, which is 1 if the header gives none."""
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
        dtype = _true_dtype(images)
        offset = images.offset
        shape = images.shape
        pixel_size = float(file.voxel_size.x)
        frames = Stack.of(path, lambda: np.memmap(path, dtype, "r", offset, shape))
    if not 0 < pixel_size < np.inf:
        pixel_size = 1.0
    return frames, pixel_size


def _true_dtype(images: np.ndarray) -> np.dtype:
    """The standard's bytes are signed, and those of older programs are not. Read wrongly, they jump."""
    if images.dtype != np.int8:
        return images.dtype
    step = max(len(images) // SIGN_VIEWS, 1)
    sample = np.array(images[::step])
    if _roughness(sample.view(np.uint8)) < _roughness(sample):
        return np.dtype(np.uint8)
    return images.dtype


def _roughness(images: np.ndarray) -> float:
    """The sum of the squared differences between neighbours in a row."""
    return float(np.square(np.diff(images.astype(np.float32))).sum())


def _angle_file(path: Path) -> Path | None:
    """The list of angles beside the stack, if there is one."""
    for suffix in ANGLE_SUFFIXES:
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    return None


def _guess_tilt_axis(frames: Stack) -> str:
    """'x' or 'y', from a sample of the views."""
    views = SAMPLED_PIXELS // math.prod(frames.frame_shape)
    views = min(max(views, MIN_AXIS_VIEWS), MAX_AXIS_VIEWS)
    images = frames.read(frames.spread_indices(views)).astype(np.float32)
    return "x" if preprocess.axis_is_horizontal(np.nan_to_num(images)) else "y"
