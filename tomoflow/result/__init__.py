"""What every method returns."""

from tomoflow.result.loading import load
from tomoflow.result.progress import Callback, History, Progress, interim
from tomoflow.result.registration import Registration
from tomoflow.result.result import Result
from tomoflow.result.sequence import SequenceResult

__all__ = ["Callback", "History", "Progress", "Registration", "Result", "SequenceResult", "interim", "load"]
