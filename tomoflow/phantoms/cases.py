"""The two test cases of Jailin and Roux (2018), section 4, at any size."""

from collections.abc import Callable

import torch

from tomoflow.data.geometry import Geometry
from tomoflow.motion import Motion, bases, laws
from tomoflow.phantoms.shapes import checkerboard, shepp_logan
from tomoflow.phantoms.simulation import Phantom
from tomoflow.runtime import checks

# The paper's Tables 1 to 3, in pixels of a 512² image, as (component y then x, node along y, node along x).
DRIFT = [[[0, 24, 34], [26, 30, 0], [4, 0, 1]], [[26, 10, 15], [19, -4, 19], [15, 0, 4]]]
PULSE = [[[28, 0, 28], [0, 0, 0], [-28, 0, -28]], [[28, 0, -28], [0, 0, 0], [28, 0, -28]]]
WANDER = [[[-22, 17, 0], [22, 22, -17], [17, -22, 9]], [[17, -30, 22], [-22, 34, 17], [-13, 22, -17]]]


def shepp_drift(size: int = 512, views: int = 300) -> tuple[Phantom, Geometry]:
    """The head phantom, strained steadily by up to 27% during one turn.

    Args:
        size: The width of the image, in pixels.
        views: The number of parallel views.

    Returns:
        The phantom, and the geometry in which to scan it.
    """
    geometry = _one_turn(size, views)
    scale = size / 512
    motion = Motion(geometry.grid, bases.Mesh(3, 380 * scale), laws.Linear(), scale * torch.tensor([DRIFT]))
    return Phantom(shepp_logan, 380 * scale, motion), geometry


def checker_pulse(size: int = 512, views: int = 300) -> tuple[Phantom, Geometry]:
    """A checkerboard that swells 2.35 times during one turn, and drifts.

    Args:
        size: The width of the image, in pixels.
        views: The number of parallel views.

    Returns:
        The phantom, and the geometry in which to scan it.
    """
    geometry = _one_turn(size, views)
    scale = size / 512
    law = laws.Functions(lambda t: 1 - torch.cos(2.35 * 2 * torch.pi * t), lambda t: t)
    motion = Motion(geometry.grid, bases.Mesh(3, 412 * scale), law, scale * torch.tensor([PULSE, WANDER]))
    return Phantom(checkerboard, 280 * scale, motion), geometry


CASES: dict[str, Callable[..., tuple[Phantom, Geometry]]] = {
    "shepp_drift": shepp_drift,
    "checker_pulse": checker_pulse,
}


def _one_turn(size: int, views: int) -> Geometry:
    angles = torch.arange(checks.count(views, "views"), dtype=torch.float64) * 2 * torch.pi / views
    return Geometry.parallel(angles, (size, size), round(size * 600 / 512))
