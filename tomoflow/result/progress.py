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
    """The name of the part of the work that is running."""
    fraction: float
    """An estimate of how much of the stage is done, from 0 to 1."""
    values: dict[str, float]
    """The entry that the result's history gains."""
    estimate: Result
    """The present image and motion, binned on a coarse level. The method may go on to change it in place."""


def interim(scan: Scan, image: Tensor, motion: Motion | None = None) -> Result:
    """Wraps the estimate of a method that is still at work, for a `Progress`.

    Args:
        scan: The scan that is being reconstructed.
        image: (*shape): the present image, on the scan's grid. It is not copied.
        motion: The present motion, or None for a still sample.

    Returns:
        A result whose method is 'interim', and which has not converged.
    """
    return Result(scan=scan, image=image.detach(), motion=motion, method="interim", converged=False)


Callback: TypeAlias = Callable[[Progress], object] | None
"""A function that receives a `Progress` after each iteration, or None. What it returns is ignored."""


@dataclass(frozen=True)
class FiguresOnly:
    """A callback that never reads `Progress.estimate`, so that a divided image need not be joined for it."""

    callback: Callable[[Progress], object]

    def __call__(self, progress: Progress) -> None:
        self.callback(progress)


@dataclass
class History:
    """Collects one entry per iteration, and passes each on to a callback."""

    callback: Callback = None
    """Receives a `Progress` for each entry."""
    entries: list[dict[str, float]] = field(default_factory=list)
    """The values of each iteration so far."""

    def record(self, stage: str, fraction: float, estimate: Result, **values: float) -> None:
        """Adds the entry of one iteration, and reports it to the callback.

        Args:
            stage: The name of the part of the work that is running.
            fraction: How much of the stage is done. More than 1 is reported as 1.
            estimate: The present image and motion.
            **values: The entry. It must have a 'residual', relative to the norm of the data.
        """
        self.entries.append(values)
        if self.callback:
            self.callback(Progress(stage, min(fraction, 1.0), values, estimate))

    def settled(self, tolerance: float = 0.01) -> bool:
        """Tells whether the residual has stopped changing.

        Args:
            tolerance: The largest change that counts as none, relative to the residual.

        Returns:
            Whether the last tenth of the iterations, and at least one, changed it by no more than that.
        """
        last_tenth = max(len(self.entries) // 10, 1)
        if len(self.entries) <= last_tenth:
            return False
        before = self.entries[-1 - last_tenth]["residual"]
        after = self.entries[-1]["residual"]
        return abs(before - after) <= tolerance * before
