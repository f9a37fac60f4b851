"""Laws by name, as the command line spells them and a verdict prints them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.motion import laws
from tomoflow.runtime import checks

VALUES = {"linear": (0,), "steps": (0,), "spline": (1,), "cosine": (1,), "wave": (1, 2), "jump": (1,)}


@dataclass(frozen=True)
class Name:
    """One or more functions of time, all but `steps` zero at a scan's first time."""

    kind: str
    value: float = 0.0
    """A spline's knots, the cycles of a cosine or a wave during the scan, or the time of a jump."""
    harmonics: int = 1

    @classmethod
    def parse(cls, text: str) -> "Name | None":
        kind, *values = text.split(":")
        try:
            numbers = [float(values[0]), *map(int, values[1:])] if values else []
        except ValueError:
            return None
        if len(numbers) not in VALUES.get(kind, ()) or (kind == "spline" and not values[0].isdigit()):
            return None
        return cls(kind, *numbers)  # type: ignore[arg-type]

    def __str__(self) -> str:
        return (
            self.kind
            + (f":{self.value!r}" if self.kind == "jump" else f":{self.value:.5g}")
            * (VALUES[self.kind] != (0,))
            + f":{self.harmonics}" * (self.harmonics > 1)
        )

    def law(self, times: Tensor) -> laws.Law:
        start, duration = span(times)
        if self.kind == "linear":
            return laws.Linear(start)
        if self.kind == "steps":
            return laws.Steps(times)
        if self.kind == "spline":
            knots = checks.count(int(self.value), "knots", 2)
            return laws.Spline(start + duration * torch.linspace(0, 1, knots, dtype=torch.float64))
        if self.kind == "jump":
            if not start < self.value <= times.max():
                raise ValueError(
                    f"a jump at {self.value:g} is outside the scan; "
                    f"its times run from {start:g} to {times.max():g}"
                )
            return laws.Mixed(
                [laws.Steps([start, self.value])], torch.tensor([[0.0], [1.0]], dtype=torch.float64)
            )
        period = duration / checks.positive(self.value, "the cycles")
        waves = laws.Waves(start, period, checks.count(self.harmonics, "harmonics"))
        return waves if self.kind == "wave" else laws.Mixed([waves], torch.eye(2, 1, dtype=torch.float64))


def span(times: Tensor) -> tuple[float, float]:
    """A scan's start and duration. It lasts until one step after its last view, as with the default times."""
    distinct = times.unique()
    if len(distinct) < 2:
        raise ValueError("all views have one time, so they follow no law; leave --law out")
    return float(distinct[0]), float(distinct.diff().mean()) * len(distinct)
