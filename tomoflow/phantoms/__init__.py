"""Moving objects with a known truth."""

from tomoflow.phantoms.cases import checker_pulse, shepp_drift
from tomoflow.phantoms.shapes import ball, checkerboard, shepp_logan
from tomoflow.phantoms.simulation import Phantom

__all__ = ["Phantom", "ball", "checker_pulse", "checkerboard", "shepp_drift", "shepp_logan"]
