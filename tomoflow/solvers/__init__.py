"""Iterations that know no tomography."""

from tomoflow.solvers.descent import Block, Descent

__all__ = ["Block", "Descent"]
