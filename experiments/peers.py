"""Other libraries' projectors on tomoflow's circular geometries. Each is imported when it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomoflow import Geometry

Call = Callable[[], Any]


@dataclass(frozen=True)
class Peer:
    """`calls` are timed. Data is in the peer's own layout before, and `ours` converts its output after."""

    name: str
    calls: dict[str, Call]
    tolerance: float
    """By how much it may differ from ours on a smooth image."""
    ours: Callable[[str, Any], np.ndarray] = lambda _, output: np.asarray(output)
    one_thread: tuple[str, ...] = field(default=())


def astra(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    import astra

    sizes = geometry.pixel_size[0], geometry.detector[0], geometry.angles.numpy()
    if geometry.beam == "parallel":
        kind = "linear"
        detector = astra.create_proj_geom("parallel", *sizes)
        tolerance = 1e-3
    else:  # Its fan weighs each pixel by the ray's length in it, so the transpose shows a moiré.
        kind = "line_fanflat"
        detector = astra.create_proj_geom("fanflat", *sizes, *_distances(geometry))
        tolerance = 0.02
    A = astra.OpTomo(astra.create_projector(kind, detector, astra.create_vol_geom(*image.shape)))
    calls = {"forward": lambda: A.FP(image.numpy()), "transpose": lambda: A.BP(projections.numpy())}
    return Peer(f"ASTRA {kind}", calls, tolerance, one_thread=tuple(calls))


def rtk(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Its rotation axis is our z, and its second axis."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    (source, detector) = _distances(geometry)
    path = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles.rad2deg().tolist():
        path.AddProjection(source, source + detector, angle)

    def centred(values: np.ndarray, spacing: list[float]) -> Any:
        placed = itk.image_from_array(np.ascontiguousarray(values))
        placed.SetSpacing(spacing)
        placed.SetOrigin([-(n - 1) / 2 * step for n, step in zip(values.shape[::-1], spacing, strict=True)])
        return placed

    arrays = image.permute(1, 0, 2).numpy(), projections.numpy()
    spacings = [1.0] * 3, [*geometry.pixel_size[::-1], 1.0]
    volume, stack = (centred(*pair) for pair in zip(arrays, spacings, strict=True))
    blanks = [centred(0 * values, spacing) for values, spacing in zip(arrays, spacings, strict=True)]

    def run(step: Any, blank: Any, given: Any) -> Any:
        step.SetInput(0, blank)
        step.SetInput(1, given)
        step.SetGeometry(path)
        step.InPlaceOff()
        step.Update()
        return step.GetOutput()

    def ours(name: str, output: Any) -> np.ndarray:
        values = itk.array_from_image(output)
        return values if name == "forward" else values.transpose(1, 0, 2)

    kind = type(volume)
    calls = {
        "forward": lambda: run(RTK.JosephForwardProjectionImageFilter[kind, kind].New(), blanks[1], volume),
        "transpose": lambda: run(RTK.JosephBackProjectionImageFilter[kind, kind].New(), blanks[0], stack),
        "FDK": lambda: run(RTK.FDKConeBeamReconstructionFilter[kind].New(), blanks[0], stack),
    }
    return Peer("RTK", calls, 0.02, ours, one_thread=("transpose",))


def scikit_image(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Its detector is as wide as the image, and its centre is half a pixel off for an even size."""
    from skimage.transform import radon

    margin = (geometry.detector[0] - len(image)) // 2
    calls = {"forward": lambda: radon(image.numpy(), geometry.angles.rad2deg().numpy())}
    return Peer(
        "scikit-image radon",
        calls,
        0.03,
        lambda _, output: np.pad(output.T, ((0, 0), (margin, margin))),
        ("forward",),
    )


def mbirjax(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Its volumes are (row, column, slice), and it models a pixel's whole footprint."""
    import mbirjax  # isort: skip. It must configure JAX before JAX starts.
    import jax.numpy as jnp

    source, detector = _distances(geometry)
    model = mbirjax.ConeBeamModel(
        geometry.projection_shape,
        geometry.angles.numpy(),
        source_detector_dist=source + detector,
        source_iso_dist=source,
    )
    volume = jnp.asarray(image.permute(1, 2, 0).numpy())
    stack = jnp.asarray(projections.numpy())
    rise, pitch = geometry.pixel_size
    model.set_params(delta_det_row=rise, delta_det_channel=pitch, verbose=0)
    model.set_params(delta_voxel=1.0, recon_shape=volume.shape, use_ror_mask=False)
    calls = {
        "forward": lambda: np.asarray(model.forward_project(volume)),
        "transpose": lambda: np.asarray(model.back_project(stack)),
    }
    return Peer(
        "mbirjax",
        calls,
        0.03,
        lambda name, output: output if name == "forward" else output.transpose(2, 0, 1),
    )


def diffct(geometry: Geometry, image: Tensor, projections: Tensor) -> Peer:
    """Its vectors are (x, y), and it weighs each pixel by the ray's length in it."""
    import diffct

    vectors = [part.flip(-1).float() for part in (geometry.direction, geometry.centre, geometry.steps[:, 0])]
    A = diffct.Projector(vectors, image.shape, geometry.detector[0], beam="parallel", backend="torch")
    return Peer(
        "diffct", {"forward": lambda: A.project(image), "transpose": lambda: A.backproject(projections)}, 0.02
    )


def _distances(geometry: Geometry) -> tuple[float, float]:
    return float(geometry.emitter[0].norm()), float(geometry.centre[0].norm())
