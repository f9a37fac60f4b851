"""Pictures of results."""

from tomoflow.report.animation import animate
from tomoflow.report.picture import draw

__all__ = ["animate", "draw"]
