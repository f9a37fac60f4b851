"""Which views to take at each time step: the protocols of Burger et al. (2017), and the golden angle.

`span` is the range of angles that holds every direction: half a turn in parallel beam, and else a whole one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.runtime import checks

__all__ = ["Protocol", "golden", "increments", "random", "tracking"]

GOLDEN = (math.sqrt(5) - 1) / 2


class Protocol(NamedTuple):
    """An angle and a time for each view, to build a geometry and a scan from. Step k is at time k."""

    angles: Tensor
    times: Tensor

    def select(self, scan: Scan) -> Tensor:
        """The indices of the views of a full scan that come nearest, among those of the same step.

        Step k is the scan's k-th distinct time. No view is taken twice.
        """
        distinct, step_of = scan.times.unique(return_inverse=True)
        steps = int(self.times.max()) + 1
        if steps != len(distinct):
            raise ValueError(
                f"the protocol has {steps} steps but the scan has {len(distinct)} distinct times; "
                "give the protocol as many"
            )
        period = math.pi if scan.geometry.beam == "parallel" else 2 * math.pi
        available = scan.geometry.angles.detach()
        chosen: list[int] = []
        for angle, step in zip(self.angles, self.times, strict=True):
            distance = ((available - angle + period / 2) % period - period / 2).abs()
            distance[step_of != step] = math.inf
            distance[chosen] = math.inf
            if distance.min() == math.inf:
                raise ValueError(
                    f"step {step:g} of the scan has too few views for the protocol; ask for fewer"
                )
            chosen.append(int(distance.argmin()))
        return torch.tensor(chosen)

    def pick(self, scan: Scan) -> Scan:
        """The scan of the views that `select` gives."""
        return scan[self.select(scan)]


def increments(
    steps: int, views: int = 1, *, increment: float | None = None, span: float = math.pi
) -> Protocol:
    """`views` evenly spread sources that turn by `increment` each step: by default, `span` in all."""
    times = _times(steps, views)
    increment = span / steps if increment is None else increment
    return Protocol(increment * times + span / views * torch.arange(views).repeat(steps), times)


def tracking(
    steps: int, full: int = 60, *, increment: float | None = None, span: float = math.pi
) -> Protocol:
    """A full scan of `full` views at the first and last step, and small increments of one view between."""
    single = increments(checks.count(steps, "steps", 2), increment=increment, span=span)
    first = increments(1, checks.count(full, "full"), span=span)
    return Protocol(
        torch.cat([first.angles, single.angles[1:-1], first.angles]),
        torch.cat([first.times, single.times[1:-1], first.times + steps - 1]),
    )


def random(steps: int, views: int = 1, *, seed: int = 0, span: float = math.pi) -> Protocol:
    """Independent, uniformly distributed angles."""
    times, generator = _times(steps, views), torch.Generator().manual_seed(seed)
    return Protocol(span * torch.rand(len(times), dtype=torch.float64, generator=generator), times)


def golden(steps: int, views: int = 1, *, span: float = math.pi) -> Protocol:
    """Each view a golden section of `span` past the last, so that any run of views is nearly even."""
    times = _times(steps, views)
    return Protocol(span * (GOLDEN * torch.arange(len(times), dtype=torch.float64) % 1), times)


def _times(steps: int, views: int) -> Tensor:
    steps, views = checks.count(steps, "steps"), checks.count(views, "views")
    return torch.arange(steps, dtype=torch.float64).repeat_interleave(views)


def spread_views(views: int, most: int) -> Tensor:
    """In golden-ratio order, so that no period of the angles or of the motion is met."""
    return (GOLDEN * torch.arange(views, dtype=torch.float64) % 1).argsort()[:most].sort().values
