"""What an objective returns, and how it is told to see only some views."""

from typing import TypeAlias

import torch
from torch import Tensor

Views: TypeAlias = Tensor | slice | None
"""Indices, a mask or a slice; None for all."""


class Terms(dict[str, Tensor]):
    """An objective's weighted terms, by name."""

    @property
    def total(self) -> Tensor:
        first, *rest = self.values()
        return sum(rest, first)

    def numbers(self) -> dict[str, float]:
        """For a log: each term, and their sum as 'objective'."""
        values = {name: float(value.detach()) for name, value in self.items()}
        return {"objective": sum(values.values()), **values}


def picked(values: Tensor, views: Views) -> Tensor:
    return values if views is None else values[views]


def stand_in(count: int, views: Views) -> float:
    """How many of `count` views each of the picked ones stands for."""
    return count / len(picked(torch.arange(count, device=getattr(views, "device", None)), views))
