"""Geometry from and to the ASTRA Toolbox's dictionaries. ASTRA itself is not needed.

Images are the same arrays in both. In 3D, ASTRA's projections are (row, view, column).
"""

from typing import Any

import numpy as np
import torch

from tomoflow.data.geometry import Geometry
from tomoflow.runtime import checks

KINDS = ("parallel", "fanflat", "parallel3d", "cone")
COUNTS = {"Z": "GridSliceCount", "Y": "GridRowCount", "X": "GridColCount"}


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """The projection geometry, in its vector form, and the volume geometry."""
    if geometry.arc:
        raise ValueError("ASTRA has no arc detector; use a flat one")
    ndim, parallel = geometry.grid.ndim, geometry.beam == "parallel"
    # ASTRA's ray points towards the source, and its steps list the columns first.
    emitter = -geometry.emitter if parallel else geometry.emitter
    vectors = torch.stack([emitter, geometry.centre, *geometry.steps.unbind(1)[::-1]], 1).numpy(force=True)
    names = ["DetectorCount"] if ndim == 2 else ["DetectorRowCount", "DetectorColCount"]
    projections: dict[str, Any] = dict(zip(names, geometry.detector, strict=True))
    projections["type"] = KINDS[2 * (ndim - 2) + (not parallel)] + "_vec"
    projections["Vectors"] = (vectors * _signs(ndim))[..., ::-1].reshape(geometry.views, -1).copy()
    volume: dict[str, Any] = {"option": {}}
    for axis, size, extent in zip("ZYX"[-ndim:], geometry.grid.shape, geometry.grid.extent, strict=True):
        volume[COUNTS[axis]] = size
        volume["option"] |= {f"WindowMin{axis}": -extent / 2, f"WindowMax{axis}": extent / 2}
    return projections, volume


def from_astra(projection_geometry: dict[str, Any], volume_geometry: dict[str, Any]) -> Geometry:
    """Of a parallel, fan or cone beam, circular or by vectors. The origin moves to the volume's centre."""
    try:
        kind = checks.one_of(projection_geometry["type"].removesuffix("_vec"), KINDS, "ASTRA's type")
        ndim, window = 2 + (kind in KINDS[2:]), volume_geometry.get("option", {})
        shape = [int(volume_geometry[COUNTS[axis]]) for axis in "ZYX"[-ndim:]]
        low, high = (
            np.array(
                [
                    window.get(f"Window{end}{axis}", side * n / 2)
                    for axis, n in zip("ZYX"[-ndim:], shape, strict=True)
                ]
            )
            for end, side in (("Min", -1), ("Max", 1))
        )
        names = ["DetectorCount"] if ndim == 2 else ["DetectorRowCount", "DetectorColCount"]
        detector = [int(projection_geometry[name]) for name in names]
        vectors = _vectors(projection_geometry, kind, ndim)[..., ::-1] * _signs(ndim)
    except KeyError as error:
        raise ValueError(
            f"ASTRA's geometry lacks {error}; pass the projection's, then the volume's"
        ) from None
    middle, parallel = (low + high) / 2 * _signs(ndim), kind.startswith("parallel")
    return Geometry.from_vectors(
        shape,
        detector,
        centre=vectors[:, 1] - middle,
        steps=vectors[:, :1:-1],
        source=None if parallel else vectors[:, 0] - middle,
        direction=-vectors[:, 0] if parallel else None,
        voxel_size=((high - low) / shape).tolist(),
    )


def _signs(ndim: int) -> np.ndarray:
    """In 2D, ASTRA's y falls as the index grows."""
    return np.array([-1.0, 1.0]) if ndim == 2 else np.ones(3)


def _vectors(geometry: dict[str, Any], kind: str, ndim: int) -> np.ndarray:
    """(view, vector, component) in ASTRA's own order."""
    if "Vectors" in geometry:
        return np.asarray(geometry["Vectors"], np.float64).reshape(-1, ndim + 1, ndim)
    angles = np.asarray(geometry["ProjectionAngles"], np.float64)
    sin, cos, zero = np.sin(angles), np.cos(angles), 0 * angles
    outward, across = np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)
    distances = (
        (1, 0)
        if kind.startswith("parallel")
        else (geometry["DistanceOriginSource"], geometry["DistanceOriginDetector"])
    )
    steps = [geometry["DetectorWidth" if ndim == 2 else "DetectorSpacingX"] * across]
    if ndim == 3:
        steps.append(geometry["DetectorSpacingY"] * np.stack([zero, zero, zero + 1], 1))
    return np.stack([distances[0] * outward, -distances[1] * outward, *steps], 1)[..., :ndim]
