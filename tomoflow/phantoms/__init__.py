"""Moving objects with a known truth."""

from tomoflow.phantoms.cases import checker_pulse, shepp_drift
from tomoflow.phantoms.ellipsoids import Ellipsoids
from tomoflow.phantoms.random import MovingPhantoms
from tomoflow.phantoms.scenes import Body, Scene, pinball, stones
from tomoflow.phantoms.shapes import ball, checkerboard, shepp_logan
from tomoflow.phantoms.simulation import Phantom

__all__ = [
    "Body",
    "Ellipsoids",
    "MovingPhantoms",
    "Phantom",
    "Scene",
    "ball",
    "checker_pulse",
    "checkerboard",
    "pinball",
    "shepp_drift",
    "shepp_logan",
    "stones",
]
