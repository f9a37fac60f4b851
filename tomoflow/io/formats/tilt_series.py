"""An electron tilt series: an MRC stack, and a list of angles."""

import warnings
from pathlib import Path

import mrcfile
import numpy as np

from tomoflow import preprocess
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw, Stack, UnusableError, parsing


def read_tilt_series(path: Path, stated: Setup) -> Raw:
    # Microscopes leave out the stamps that the standard asks for.
    with (
        parsing(path, "an MRC stack"),
        warnings.catch_warnings(action="ignore"),
        mrcfile.mmap(path, permissive=True) as file,
    ):
        if not isinstance(data := file.data, np.memmap) or data.ndim != 3:
            header = f"its header claims {file.header.nz} images of {file.header.ny} × {file.header.nx}"
            raise UnusableError(
                f"cannot read {path}: it is cut short, or not an MRC stack of images; {header}"
            )
        # The standard's bytes are signed, and those of older programs are not. Read wrongly, they jump.
        dtype = data.dtype
        if dtype == np.int8:
            some = np.array(data[:: max(len(data) // 4, 1)])
            signed, unsigned = (
                np.square(np.diff(x.astype(np.float32))).sum() for x in (some, some.view(np.uint8))
            )
            dtype = np.dtype(np.uint8) if unsigned < signed else dtype
        layout, size = (dtype, data.offset, data.shape), float(file.voxel_size.x)
        frames = Stack.of(path, lambda: np.memmap(path, layout[0], "r", layout[1], layout[2]))
    beside = next(
        (file for suffix in (".tlt", ".rawtlt") if (file := path.with_suffix(suffix)).is_file()), None
    )
    if beside is None and stated.angles is None and stated.angle_range is None:
        raise FileNotFoundError(
            f"{path} holds no angles, and there is no {path.stem}.tlt or {path.stem}.rawtlt beside it; "
            "name the list of angles"
        )
    axis, notes = stated.tilt_axis, []
    if axis is None:
        images = frames.read(frames.sample(min(max(2**23 // int(np.prod(frames.shape[1:])), 4), 80)))
        axis = "x" if preprocess.axis_is_horizontal(np.nan_to_num(images.astype(np.float32))) else "y"
        notes.append(
            f"took the tilt axis to run along {axis} in the images; if it does not, give the tilt axis"
        )
    return Raw(
        frames,
        Setup(angles=beside, tilt_axis=axis, pixel_size=size if 0 < size < np.inf else 1.0),
        notes=tuple(notes),
    )
