"""Pictures of results."""

from tomoflow.report.picture import draw

__all__ = ["draw"]
