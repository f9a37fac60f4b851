"""How a method reports on itself while it runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.motion import Motion
from tomoflow.result.result import Result


@dataclass(frozen=True)
class Progress:
    """What a method's `callback` receives after each iteration."""

    stage: str
    fraction: float
    """An estimate of how much of the stage is done, from 0 to 1."""
    values: dict[str, float]
    """The entry that the result's history gains."""
    estimate: Result
    """The present image and motion, binned on a coarse level. The method may go on to change it in place."""


def interim(scan: Scan, image: Tensor, motion: Motion | None = None) -> Result:
    """The estimate of a method that is still at work."""
    return Result(scan=scan, image=image.detach(), motion=motion, method="interim", converged=False)


Callback: TypeAlias = Callable[[Progress], object] | None


@dataclass
class History:
    """Collects one entry per iteration, and passes each on to a callback."""

    callback: Callback = None
    entries: list[dict[str, float]] = field(default_factory=list)

    def record(self, stage: str, fraction: float, estimate: Result, **values: float) -> None:
        self.entries.append(values)
        if self.callback:
            self.callback(Progress(stage, min(fraction, 1.0), values, estimate))

    def settled(self, tolerance: float = 0.01) -> bool:
        """Whether the last tenth of the iterations changed the residual by under `tolerance` of itself."""
        span = max(len(self.entries) // 10, 1)
        if len(self.entries) <= span:
            return False
        before, after = self.entries[-1 - span]["residual"], self.entries[-1]["residual"]
        return abs(before - after) <= tolerance * before
