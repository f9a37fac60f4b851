"""The virtual geometry, in which a still sample gives the projections that the moving one gave."""

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry


def displaced(geometry: Geometry, matrices: Tensor) -> Geometry:
    """Moves each view by its affine displacement (view, ndim, ndim + 1). The source must stay outside."""
    if geometry.beam != "parallel":
        linear_part = matrices[..., :-1]
        translation = matrices[..., -1]
        sources = geometry.emitter + (linear_part @ geometry.emitter[..., None])[..., 0] + translation
        outside = (sources.abs() >= torch.tensor(geometry.grid.extent) / 2).any(1)
        require_in_every_view(outside, "the virtual source enters the volume that holds the object")
    return geometry.displaced(matrices)


def require_in_every_view(admissible: Tensor, fault: str) -> None:
    """Raises a ValueError that names the `fault`, unless `admissible` (view,) is true throughout."""
    if not admissible.all():
        views = (~admissible).nonzero()
        raise ValueError(
            f"{fault} in {len(views)} of the views, first in view {int(views[0])}; "
            "correct the motion, or leave those views out"
        )
