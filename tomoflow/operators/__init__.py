"""Differentiable operators: the projector and the warp."""

from tomoflow.operators.projector import Projector
from tomoflow.operators.warp import Warp

__all__ = ["Projector", "Warp"]
