"""Pictures of results, and logs of how they came about."""

from tomoflow.report.animation import animate
from tomoflow.report.board import TensorBoard
from tomoflow.report.page import write_html
from tomoflow.report.picture import draw

__all__ = ["TensorBoard", "animate", "draw", "write_html"]
