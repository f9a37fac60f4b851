"""Adaptive stochastic gradient descent (Klein et al., 2009)."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from tomoflow.solvers.conjugate_gradients import dot

DELAY = 20  # A in the gain a / (A + t).
PROBES = 6  # The gradients drawn at the start, to measure their size and their noise.

# The time t moves by a sigmoid of the product of two successive gradients.
SIGMOID_MAX = 1.0
SIGMOID_MIN = -0.8
SIGMOID_WIDTH = 0.1  # As a fraction of the spread of the product of two gradients' noise.
MAX_EXPONENT = 50


def adaptive_descent(
    gradient: Callable[[Tensor], Tensor], x: Tensor, largest_step: float, curvature: float
) -> Iterator[Tensor]:
    """Descends along a noisy gradient, with a gain that adapts itself.

    The gain falls with a time that runs on while successive gradients disagree, and back while they agree.

    Args:
        gradient: Returns a random estimate of the gradient at a point.
        x: The point to start from.
        largest_step: The first steps move no entry by much more than this.
        curvature: A bound on the objective's curvature, under which the first steps are stable.

    Yields:
        x after each step, without end.
    """
    probes = [gradient(x) for _ in range(PROBES)]
    mean = sum(probes[1:], probes[0]) / PROBES
    inverse_gains = [float(probe.abs().max()) / largest_step for probe in probes]
    first_gain = 1 / max(*inverse_gains, curvature)
    total_variance = sum(dot(probe - mean, probe - mean) for probe in probes) / (PROBES - 1)
    width = SIGMOID_WIDTH * total_variance / math.sqrt(x.numel())
    if width == 0:
        width = 1

    time = 0.0
    previous = mean
    while True:
        current = gradient(x)
        x = x - first_gain * DELAY / (DELAY + time) * current
        agreement = math.exp(min(dot(current, previous) / width, MAX_EXPONENT))
        above_minimum = (SIGMOID_MAX - SIGMOID_MIN) / (1 - SIGMOID_MAX / SIGMOID_MIN * agreement)
        time = max(time + SIGMOID_MIN + above_minimum, 0)
        previous = current
        yield x
