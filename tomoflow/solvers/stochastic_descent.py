"""Adaptive stochastic gradient descent (Klein et al., 2009)."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from tomoflow.solvers.conjugate_gradients import dot

DELAY = 20  # A in the gain a / (A + t).
PROBES = 6
HIGHEST, LOWEST = 1.0, -0.8  # The range of the sigmoid by which t moves.


def adaptive_descent(
    gradient: Callable[[Tensor], Tensor], x: Tensor, largest_step: float, curvature: float
) -> Iterator[Tensor]:
    """Yields x after each step along a noisy `gradient`.

    The first steps move no entry much over `largest_step`, and are stable under a bound on the `curvature`.
    The gain falls with a time that runs on while successive gradients disagree, and back while they agree.
    """
    probes = [gradient(x) for _ in range(PROBES)]
    mean = sum(probes[1:], probes[0]) / PROBES
    first_gain = 1 / max(*(float(probe.abs().max()) / largest_step for probe in probes), curvature)
    scatter = sum(dot(probe - mean, probe - mean) for probe in probes) / (PROBES - 1)
    # A tenth of the spread of the product of two gradients' noise.
    width, time, previous = 0.1 * scatter / math.sqrt(x.numel()) or 1, 0.0, mean
    while True:
        current = gradient(x)
        x = x - first_gain * DELAY / (DELAY + time) * current
        agreement = math.exp(min(dot(current, previous) / width, 50))
        time = max(time + LOWEST + (HIGHEST - LOWEST) / (1 - HIGHEST / LOWEST * agreement), 0)
        previous = current
        yield x
