"""Geometry from and to the ASTRA Toolbox's dictionaries. ASTRA itself is not needed.

Images are the same arrays in both. In 3D, ASTRA's projections are (row, view, column).
"""

from typing import Any

import numpy as np
import torch

from tomoflow.data.geometry import Geometry
from tomoflow.runtime import checks

# ASTRA's names, by the number of dimensions.
PARALLEL_KINDS = {2: "parallel", 3: "parallel3d"}
DIVERGENT_KINDS = {2: "fanflat", 3: "cone"}
DETECTOR_KEYS = {2: ("DetectorCount",), 3: ("DetectorRowCount", "DetectorColCount")}
AXES = {2: "YX", 3: "ZYX"}

DIMENSIONS = {"parallel": 2, "fanflat": 2, "parallel3d": 3, "cone": 3}
GRID_KEYS = {"Z": "GridSliceCount", "Y": "GridRowCount", "X": "GridColCount"}


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """Converts a geometry to ASTRA's dictionaries, in the same unit of length.

    Args:
        geometry: A parallel, fan or cone beam with a flat detector.

    Returns:
        The projection geometry in its vector form, such as 'cone_vec', and the volume geometry.

    Raises:
        ValueError: If the detector is an arc.
    """
    if geometry.arc:
        raise ValueError("ASTRA has no arc detector; use a flat one")
    grid = geometry.grid
    ndim = grid.ndim
    if geometry.beam == "parallel":
        kind = PARALLEL_KINDS[ndim]
        emitter = -geometry.emitter  # ASTRA's ray points towards the source.
    else:
        kind = DIVERGENT_KINDS[ndim]
        emitter = geometry.emitter

    # ASTRA lists the step between columns before that between rows, and each vector's x first.
    steps = geometry.steps.unbind(1)[::-1]
    vectors = torch.stack([emitter, geometry.centre, *steps], 1).numpy(force=True)
    vectors = (vectors * _signs(ndim))[..., ::-1]
    projection_geometry: dict[str, Any] = dict(zip(DETECTOR_KEYS[ndim], geometry.detector, strict=True))
    projection_geometry["type"] = f"{kind}_vec"
    projection_geometry["Vectors"] = vectors.reshape(geometry.views, -1).copy()

    window: dict[str, float] = {}
    volume_geometry: dict[str, Any] = {"option": window}
    for axis, size, extent in zip(AXES[ndim], grid.shape, grid.extent, strict=True):
        volume_geometry[GRID_KEYS[axis]] = size
        window[f"WindowMin{axis}"] = -extent / 2
        window[f"WindowMax{axis}"] = extent / 2
    return projection_geometry, volume_geometry


def from_astra(projection_geometry: dict[str, Any], volume_geometry: dict[str, Any]) -> Geometry:
    """Converts ASTRA's dictionaries to a geometry, in the same unit of length.

    Args:
        projection_geometry: Of the type 'parallel', 'fanflat', 'parallel3d' or 'cone', with angles in
            radians; or of one of these with '_vec'.
        volume_geometry: The numbers of voxels, and any window. Without one, a voxel has the size 1.

    Returns:
        The geometry, with its origin moved to the volume's centre.

    Raises:
        ValueError: If the type is another, or a dictionary lacks a key.
    """
    try:
        stated_kind = projection_geometry["type"].removesuffix("_vec")
        kind = checks.one_of(stated_kind, tuple(DIMENSIONS), "ASTRA's type")
        ndim = DIMENSIONS[kind]
        parallel = kind == PARALLEL_KINDS[ndim]
        shape, low, high = _volume(volume_geometry, ndim)
        detector = [int(projection_geometry[key]) for key in DETECTOR_KEYS[ndim]]
        vectors = _vectors(projection_geometry, parallel, ndim)[..., ::-1] * _signs(ndim)
    except KeyError as error:
        raise ValueError(
            f"ASTRA's geometry lacks {error}; pass the projection's, then the volume's"
        ) from None

    volume_centre = (low + high) / 2 * _signs(ndim)
    emitter = vectors[:, 0]
    detector_centre = vectors[:, 1]
    steps_from_columns = vectors[:, 2:]
    return Geometry.from_vectors(
        shape,
        detector,
        centre=detector_centre - volume_centre,
        steps=steps_from_columns[:, ::-1],
        source=None if parallel else emitter - volume_centre,
        direction=-emitter if parallel else None,
        voxel_size=((high - low) / shape).tolist(),
    )


def _signs(ndim: int) -> np.ndarray:
    """The sign of each of ASTRA's axes against ours. In 2D, its y falls as the index grows."""
    return np.array([-1.0, 1.0]) if ndim == 2 else np.ones(3)


def _volume(volume_geometry: dict[str, Any], ndim: int) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The grid's shape, and the low and the high end of its window along each axis."""
    window = volume_geometry.get("option", {})
    shape = []
    low = []
    high = []
    for axis in AXES[ndim]:
        size = int(volume_geometry[GRID_KEYS[axis]])
        shape.append(size)
        low.append(window.get(f"WindowMin{axis}", -size / 2))
        high.append(window.get(f"WindowMax{axis}", size / 2))
    return shape, np.array(low), np.array(high)


def _vectors(geometry: dict[str, Any], parallel: bool, ndim: int) -> np.ndarray:
    """ASTRA's vector form, (view, vector, component), computed from the angles if it is not given.

    The vectors are the source or ray, the detector's centre, the step between columns, and that between rows.
    """
    if "Vectors" in geometry:
        return np.asarray(geometry["Vectors"], np.float64).reshape(-1, ndim + 1, ndim)
    angles = np.asarray(geometry["ProjectionAngles"], np.float64)
    sin = np.sin(angles)
    cos = np.cos(angles)
    zero = 0 * angles
    towards_source = np.stack([sin, -cos, zero], 1)
    along_row = np.stack([cos, sin, zero], 1)
    upward = np.stack([zero, zero, zero + 1], 1)

    source_distance = 1 if parallel else geometry["DistanceOriginSource"]
    detector_distance = 0 if parallel else geometry["DistanceOriginDetector"]
    vectors = [source_distance * towards_source, -detector_distance * towards_source]
    if ndim == 2:
        vectors.append(geometry["DetectorWidth"] * along_row)
    else:
        vectors.append(geometry["DetectorSpacingX"] * along_row)
        vectors.append(geometry["DetectorSpacingY"] * upward)
    return np.stack(vectors, 1)[..., :ndim]
