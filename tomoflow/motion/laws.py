"""How a displacement may vary in time. A law maps times (n,) to amplitudes (n, law), in float64."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

__all__ = ["Functions", "Law", "Linear", "Samples", "Spline", "Steps"]


class Law(ABC):
    """One or more functions of time."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of functions."""

    @abstractmethod
    def evaluate(self, times: Tensor) -> Tensor:
        """The amplitudes at a float64 vector of times."""

    def __call__(self, times: Array) -> Tensor:
        return self.evaluate(checks.as_precise(times, "times").reshape(-1))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} function{'s' * (len(self) > 1)})"


class Linear(Law):
    """A steady drift from the reference state, which the sample is in at the time `origin`."""

    def __init__(self, origin: Array = 0.0) -> None:
        self.origin = checks.as_precise(origin, "origin").reshape(())

    def __len__(self) -> int:
        return 1

    def evaluate(self, times: Tensor) -> Tensor:
        return times[:, None] - self.origin

    def __repr__(self) -> str:
        return f"Linear({self.origin:g})" if self.origin else "Linear()"


class Functions(Law):
    """Given functions, each from a tensor of times to one amplitude per time."""

    def __init__(self, *functions: Callable[[Tensor], Array]) -> None:
        if not functions or not all(map(callable, functions)):
            raise TypeError("pass one or more functions of time, as in Functions(torch.sin, lambda t: t)")
        self.functions = functions

    def __len__(self) -> int:
        return len(self.functions)

    def evaluate(self, times: Tensor) -> Tensor:
        columns = [checks.as_precise(function(times), "a law's amplitudes") for function in self.functions]
        for column in columns:
            if column.shape not in ((), times.shape):
                raise ValueError(
                    f"a law gave shape {tuple(column.shape)} for {len(times)} times; give one value per time"
                )
        return torch.stack([column.expand_as(times) for column in columns], -1)


class Spline(Law):
    """A natural cubic spline that is zero at its first knot and constant outside its knots.

    `knots` is a list of times, or a count to spread evenly from 0 to 1. Each later knot has one
    function, whose coefficients are the motion at that time.
    """

    def __init__(self, knots: int | Array) -> None:
        if isinstance(knots, int | np.integer):
            knots = torch.linspace(0, 1, checks.count(knots, "knots", 2), dtype=torch.float64)
        self.knots = checks.increasing(knots, "knots")
        # Second derivatives at the knots, as a linear map of the values there.
        gaps, identity = self.knots.diff(), torch.eye(len(self.knots), dtype=torch.float64)
        coupling = (torch.diag(2 * (gaps[:-1] + gaps[1:])), gaps[1:-1].diag(1), gaps[1:-1].diag(-1))
        bends = (identity.diff(dim=0) / gaps[:, None]).diff(dim=0)
        if len(bends):
            bends = torch.linalg.solve(coupling[0] + coupling[1] + coupling[2], 6 * bends)
        self._values, self._curvatures = identity[:, 1:], pad(bends, (0, 0, 1, 1))[:, 1:]

    def __len__(self) -> int:
        return len(self.knots) - 1

    def evaluate(self, times: Tensor) -> Tensor:
        left, b = locate(self.knots, times)
        a = 1 - b
        bend = (a**3 - a) * self._curvatures[left] + (b**3 - b) * self._curvatures[left + 1]
        return (
            a * self._values[left]
            + b * self._values[left + 1]
            + bend * self.knots.diff()[left, None] ** 2 / 6
        )


class Steps(Law):
    """One function for each distinct time, which is 1 from that time until the next.

    With a scan's own times, every view moves independently. The first step also holds before its time.
    """

    def __init__(self, times: Array) -> None:
        self.times = checks.as_list(times, "times").detach().unique()

    def __len__(self) -> int:
        return len(self.times)

    def evaluate(self, times: Tensor) -> Tensor:
        # Each step starts a little early, so that a time rounded to float32 still finds its own.
        starts = self.times[1:] - 1e-3 * self.times.diff()
        return one_hot(torch.bucketize(times.detach().contiguous(), starts, right=True), len(self)).double()


class Samples(Law):
    """A measured signal, such as a load: `values` (time,) or (time, law), linear between `times`."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times = checks.increasing(times, "times")
        values = checks.as_precise(values, "values")
        if values.ndim not in (1, 2) or len(values) != len(self.times) or not values.numel():
            raise ValueError(
                f"values has shape {tuple(values.shape)} but there are {len(self.times)} times; "
                "pass one value, or one row of values, per time"
            )
        self.values = values.reshape(len(values), -1)

    def __len__(self) -> int:
        return self.values.shape[1]

    def evaluate(self, times: Tensor) -> Tensor:
        left, fraction = locate(self.times, times)
        return torch.lerp(self.values[left], self.values[left + 1], fraction)


class Waves(Law):
    """1 − cos and sin of each harmonic, which are zero at the time `origin`."""

    def __init__(self, origin: float, period: float, harmonics: int) -> None:
        self.origin, self.period, self.harmonics = origin, period, harmonics

    def __len__(self) -> int:
        return 2 * self.harmonics

    def evaluate(self, times: Tensor) -> Tensor:
        phases = (
            2 * torch.pi * (times[:, None] - self.origin) / self.period * torch.arange(1, self.harmonics + 1)
        )
        return torch.stack([1 - phases.cos(), phases.sin()], -1).flatten(1)


class Mixed(Law):
    """The functions of several laws side by side, times any `mixing` matrix (function, new function)."""

    def __init__(self, parts: Sequence[Law], mixing: Tensor | None = None) -> None:
        self.parts, self.mixing = tuple(parts), mixing

    def __len__(self) -> int:
        return sum(map(len, self.parts)) if self.mixing is None else self.mixing.shape[1]

    def evaluate(self, times: Tensor) -> Tensor:
        values = torch.cat([part.evaluate(times) for part in self.parts], 1)
        return values if self.mixing is None else values @ self.mixing


def locate(knots: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Each time's interval, and (time, 1) how far through it the time is."""
    left = torch.bucketize(times.detach().contiguous(), knots[1:-1].detach().contiguous(), right=True)
    return left, ((times - knots[left]) / knots.diff()[left]).clamp(0, 1)[:, None]
