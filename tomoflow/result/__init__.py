"""What every method returns."""

from tomoflow.result.progress import Callback, History, Progress
from tomoflow.result.result import Result, load

__all__ = ["Callback", "History", "Progress", "Result", "load"]
