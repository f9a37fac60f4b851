"""General numerical solvers, which know nothing of tomography."""

from tomoflow.solvers.descent import Block, Descent

__all__ = ["Block", "Descent"]
