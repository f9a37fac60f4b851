"""The names of laws, as the command's `--law` spells them: `linear`, `spline:5`, `wave:3.5:2`.

To give a law a name, write a function that builds it, and add a line to `KINDS` at the end of this file.
Then mention the name in the help text `LAWS` in `tomoflow/cli/arguments.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.motion import laws
from tomoflow.runtime import checks


@dataclass(frozen=True)
class Name:
    """A parsed name, `kind[:value[:harmonics]]`. All laws but `steps` are zero at a scan's first time."""

    kind: str
    """A key of `KINDS`."""
    value: float = 0.0
    """A spline's knots, the cycles of a cosine or a wave during the scan, or the time of a jump."""
    harmonics: int = 1

    @classmethod
    def parse(cls, text: str) -> "Name | None":
        """The name that `text` spells, or None if it spells none."""
        kind, *numbers = text.split(":")
        if kind not in KINDS or len(numbers) not in KINDS[kind].number_counts:
            return None
        if not numbers:
            return cls(kind)
        if kind == "spline" and not numbers[0].isdigit():
            return None
        try:
            value = float(numbers[0])
            harmonics = int(numbers[1]) if len(numbers) > 1 else 1
        except ValueError:
            return None
        return cls(kind, value, harmonics)

    def __str__(self) -> str:
        parts = [self.kind]
        if self.kind == "jump":
            parts.append(repr(self.value))
        elif KINDS[self.kind].number_counts != (0,):
            parts.append(f"{self.value:.5g}")
        if self.harmonics > 1:
            parts.append(str(self.harmonics))
        return ":".join(parts)

    def law(self, times: Tensor) -> laws.Law:
        """Builds the law for a scan whose views have these `times`."""
        span(times)  # Refuses a scan of one time.
        return KINDS[self.kind].build(self, times)


@dataclass(frozen=True)
class Kind:
    """How one kind of law is spelled and built."""

    build: Callable[[Name, Tensor], laws.Law]
    """Makes the law from the parsed name and the times of the scan's views."""
    number_counts: tuple[int, ...]
    """How many numbers may follow the kind, each after a colon."""


def span(times: Tensor) -> tuple[float, float]:
    """A scan's start and duration. It lasts until one step after its last view, as with the default times."""
    distinct = times.unique()
    if len(distinct) < 2:
        raise ValueError("all views have one time, so they follow no law; leave --law out")
    mean_step = float(distinct.diff().mean())
    return float(distinct[0]), mean_step * len(distinct)


def _linear(name: Name, times: Tensor) -> laws.Law:
    start, _ = span(times)
    return laws.Linear(start)


def _steps(name: Name, times: Tensor) -> laws.Law:
    return laws.Steps(times)


def _spline(name: Name, times: Tensor) -> laws.Law:
    start, duration = span(times)
    knots = checks.count(int(name.value), "knots", 2)
    return laws.Spline(start + duration * torch.linspace(0, 1, knots, dtype=torch.float64))


def _wave(name: Name, times: Tensor) -> laws.Law:
    start, duration = span(times)
    period = duration / checks.positive(name.value, "the cycles")
    return laws.Waves(start, period, checks.count(name.harmonics, "harmonics"))


def _cosine(name: Name, times: Tensor) -> laws.Law:
    without_sine = torch.tensor([[1.0], [0.0]], dtype=torch.float64)
    return laws.Mixed([_wave(name, times)], without_sine)


def _jump(name: Name, times: Tensor) -> laws.Law:
    start, _ = span(times)
    if not start < name.value <= times.max():
        raise ValueError(
            f"a jump at {name.value:g} is outside the scan; its times run from {start:g} to {times.max():g}"
        )
    second_step_only = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    return laws.Mixed([laws.Steps([start, name.value])], second_step_only)


KINDS = {
    "linear": Kind(_linear, number_counts=(0,)),
    "steps": Kind(_steps, number_counts=(0,)),
    "spline": Kind(_spline, number_counts=(1,)),
    "cosine": Kind(_cosine, number_counts=(1,)),
    "wave": Kind(_wave, number_counts=(1, 2)),
    "jump": Kind(_jump, number_counts=(1,)),
}
