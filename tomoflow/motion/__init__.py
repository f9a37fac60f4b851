"""Motion as spatial bases times laws of time: u(x, t) = Σ law_k(t) · field_k(x)."""

from tomoflow.motion import bases, compensable, laws
from tomoflow.motion.motion import Motion

__all__ = ["Motion", "bases", "compensable", "laws"]
