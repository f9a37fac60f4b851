"""Other libraries' projectors on tomoflow's circular geometries. Each is imported when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomoflow import Geometry

Call = Callable[[], Any]


def _as_array(name: str, output: Any) -> np.ndarray:
    return np.asarray(output)


@dataclass(frozen=True)
class Peer:
    """Another library, set up to do the same work as tomoflow."""

    name: str
    calls: dict[str, Call]
    """The operations to time, by name. Their inputs are in the peer's own layout already."""
    tolerance: float
    """The relative difference from our output that is allowed on a smooth image."""
    to_our_layout: Callable[[str, Any], np.ndarray] = _as_array
    """Converts an output to tomoflow's layout, given the name of the call. This is not timed."""
    one_thread: tuple[str, ...] = ()
    """The names of the calls that use only one thread."""


def astra(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Sets up ASTRA's CPU projector, for a parallel or a fan beam."""
    import astra

    pixel_size = geometry.pixel_size[0]
    columns = geometry.detector[0]
    angles = geometry.angles.numpy()
    if geometry.beam == "parallel":
        kind = "linear"
        detector = astra.create_proj_geom("parallel", pixel_size, columns, angles)
        tolerance = 1e-3
    else:  # Its fan weighs each pixel by the ray's length in it, so the transpose shows a moiré.
        kind = "line_fanflat"
        detector = astra.create_proj_geom("fanflat", pixel_size, columns, angles, *_distances(geometry))
        tolerance = 0.02
    volume = astra.create_vol_geom(*image.shape)
    projector = astra.OpTomo(astra.create_projector(kind, detector, volume))
    calls = {
        "forward": lambda: projector.FP(image.numpy()),
        "transpose": lambda: projector.BP(projections.numpy()),
    }
    return Peer(f"ASTRA {kind}", calls, tolerance, one_thread=tuple(calls))


def astra_sirt(geometry: Geometry, projections: Tensor) -> Callable[[int], None]:
    """Sets up ASTRA's SIRT for a parallel beam, and returns a function that runs so many more iterations."""
    import astra

    pixel_size = geometry.pixel_size[0] / geometry.grid.voxel_size[0]
    detector = astra.create_proj_geom("parallel", pixel_size, geometry.detector[0], geometry.angles.numpy())
    volume = astra.create_vol_geom(*geometry.grid.shape)
    settings = astra.astra_dict("SIRT")
    settings["ProjectorId"] = astra.create_projector("linear", detector, volume)
    settings["ProjectionDataId"] = astra.data2d.create("-sino", detector, projections.numpy())
    settings["ReconstructionDataId"] = astra.data2d.create("-vol", volume)
    return partial(astra.algorithm.run, astra.algorithm.create(settings))


def rtk(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Sets up RTK's Joseph projector and FDK. The rotation axis is our first axis, z, and RTK's second."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    source_distance, detector_distance = _distances(geometry)
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles.rad2deg().tolist():
        orbit.AddProjection(source_distance, source_distance + detector_distance, angle)

    def centred_image(values: np.ndarray, spacing: list[float]) -> Any:
        placed = itk.image_from_array(np.ascontiguousarray(values))
        placed.SetSpacing(spacing)
        sizes = values.shape[::-1]  # ITK counts the axes from the last.
        placed.SetOrigin([-(size - 1) / 2 * step for size, step in zip(sizes, spacing, strict=True)])
        return placed

    voxels = image.permute(1, 0, 2).numpy()
    voxel_spacing = [geometry.grid.voxel_size[axis] for axis in (2, 0, 1)]
    pixels = projections.numpy()
    pixel_spacing = [*geometry.pixel_size[::-1], 1.0]
    volume = centred_image(voxels, voxel_spacing)
    stack = centred_image(pixels, pixel_spacing)
    blank_volume = centred_image(np.zeros_like(voxels), voxel_spacing)
    blank_stack = centred_image(np.zeros_like(pixels), pixel_spacing)

    def run(itk_filter: Any, blank_output: Any, given: Any) -> Any:
        itk_filter.SetInput(0, blank_output)
        itk_filter.SetInput(1, given)
        itk_filter.SetGeometry(orbit)
        itk_filter.InPlaceOff()
        itk_filter.Update()
        return itk_filter.GetOutput()

    def to_our_layout(name: str, output: Any) -> np.ndarray:
        values = itk.array_from_image(output)
        return values if name == "forward" else values.transpose(1, 0, 2)

    kind = type(volume)
    calls = {
        "forward": lambda: run(RTK.JosephForwardProjectionImageFilter[kind, kind].New(), blank_stack, volume),
        "transpose": lambda: run(RTK.JosephBackProjectionImageFilter[kind, kind].New(), blank_volume, stack),
        "FDK": lambda: run(RTK.FDKConeBeamReconstructionFilter[kind].New(), blank_volume, stack),
    }
    return Peer("RTK", calls, tolerance=0.02, to_our_layout=to_our_layout, one_thread=("transpose",))


def scikit_image(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Sets up `radon`. Its detector is as wide as the image, and half a pixel off centre for an even size."""
    from skimage.transform import radon

    margin = (geometry.detector[0] - len(image)) // 2

    def to_our_layout(name: str, output: Any) -> np.ndarray:
        return np.pad(output.T, ((0, 0), (margin, margin)))

    calls = {"forward": lambda: radon(image.numpy(), geometry.angles.rad2deg().numpy())}
    return Peer(
        "scikit-image radon", calls, tolerance=0.03, to_our_layout=to_our_layout, one_thread=("forward",)
    )


def mbirjax(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Sets up mbirjax's cone. Its volumes are (row, column, slice), and it models a pixel's footprint."""
    import mbirjax  # isort: skip. It must configure JAX before JAX starts.
    import jax.numpy as jnp

    source_distance, detector_distance = _distances(geometry)
    model = mbirjax.ConeBeamModel(
        geometry.projection_shape,
        geometry.angles.numpy(),
        source_detector_dist=source_distance + detector_distance,
        source_iso_dist=source_distance,
    )
    volume = jnp.asarray(image.permute(1, 2, 0).numpy())
    stack = jnp.asarray(projections.numpy())
    pixel_height, pixel_width = geometry.pixel_size
    model.set_params(delta_det_row=pixel_height, delta_det_channel=pixel_width, verbose=0)
    model.set_params(delta_voxel=1.0, recon_shape=volume.shape, use_ror_mask=False)

    def to_our_layout(name: str, output: Any) -> np.ndarray:
        return output if name == "forward" else output.transpose(2, 0, 1)

    calls = {
        "forward": lambda: np.asarray(model.forward_project(volume)),
        "transpose": lambda: np.asarray(model.back_project(stack)),
    }
    return Peer("mbirjax", calls, tolerance=0.03, to_our_layout=to_our_layout)


def diffct(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Sets up diffct's parallel beam. Its vectors are (x, y), and it weighs a pixel by the ray's length."""
    import diffct

    our_vectors = (geometry.direction, geometry.centre, geometry.steps[:, 0])
    vectors = [vector.flip(-1).float() for vector in our_vectors]
    projector = diffct.Projector(vectors, image.shape, geometry.detector[0], beam="parallel", backend="torch")
    calls = {
        "forward": lambda: projector.project(image),
        "transpose": lambda: projector.backproject(projections),
    }
    return Peer("diffct", calls, tolerance=0.02)


def _distances(geometry: Geometry) -> tuple[float, float]:
    """Returns the distances from the rotation axis to the source and to the detector."""
    return float(geometry.emitter[0].norm()), float(geometry.centre[0].norm())
