"""The plain-array scan: NumPy's `.npz`."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tomoflow import checks, files
from tomoflow.geometry import Geometry
from tomoflow.scan import Scan

DISTANCES = ("source_distance", "detector_distance")
KEYS = ("projections", "angles", "times", "beam", "shape", "pixel_size", "voxel_size", *DISTANCES)


def read_arrays(path: Path) -> Scan:
    if not zipfile.is_zipfile(path):
        raise ValueError(
            f"cannot read {path}: it is cut short, or not an .npz archive; write it with numpy.savez"
        )
    try:
        with np.load(path, allow_pickle=False) as archive:
            names, arrays = archive.files, {key: archive[key] for key in KEYS if key in archive}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"cannot read {path}: it is damaged, or holds more than plain arrays ({error})"
        ) from error
    if missing := [key for key in KEYS[:2] if key not in arrays]:
        raise ValueError(f"{path} has no {' or '.join(missing)}; it holds {', '.join(names) or 'nothing'}")

    projections = arrays["projections"]
    if projections.ndim not in (2, 3) or not projections.size:
        raise ValueError(
            f"projections must be (view, column) or (view, row, column), but has shape {projections.shape}"
        )
    unused = [name for name in names if name not in KEYS]
    notes = [f"ignored these arrays: {', '.join(unused)}"] if unused else []
    return Scan(projections, _geometry(arrays), arrays.get("times"), notes=notes)


def _geometry(arrays: dict[str, np.ndarray]) -> Geometry:
    def setting(key: str, default: Any) -> Any:
        return arrays[key].squeeze().tolist() if key in arrays else default

    detector, given = arrays["projections"].shape[1:], [key for key in DISTANCES if key in arrays]
    beam = setting("beam", ("fan", "cone")[len(detector) - 1] if given else "parallel")
    beam = checks.one_of(
        beam.decode() if isinstance(beam, bytes) else beam, ("parallel", "fan", "cone"), "beam"
    )
    distances, magnification = {}, 1.0
    if beam != "parallel":
        if len(given) < 2:
            raise ValueError(f"a {beam} beam needs both {' and '.join(DISTANCES)}; add them to the file")
        distances = {key: float(setting(key, None)) for key in DISTANCES}
        magnification = sum(distances.values()) / checks.positive(
            distances["source_distance"], "source_distance"
        )

    pixel = checks.per_axis(setting("pixel_size", 1.0), len(detector), "pixel_size")
    matching = [size / magnification for size in (*pixel, pixel[-1])]
    voxel = setting("voxel_size", 1.0 if "shape" in arrays and "pixel_size" not in arrays else matching)
    shape = setting("shape", (*detector, detector[-1]))
    if np.shape(shape) != (len(detector) + 1,):
        raise ValueError(
            f"shape is {shape}, but projections on a detector of {detector} need {len(detector) + 1} sizes"
        )
    shape = [int(size) if float(size).is_integer() else size for size in shape]
    return getattr(Geometry, beam)(
        arrays["angles"], shape, detector, pixel_size=pixel, voxel_size=voxel, **distances
    )


def write_arrays(path: Path, **arrays: Any) -> None:
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)
