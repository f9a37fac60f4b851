"""What an objective returns, and how it is told to see only some views."""

from typing import TypeAlias

import torch
from torch import Tensor

Views: TypeAlias = Tensor | slice | None
"""Indices, a mask or a slice; None for all."""


class Terms(dict[str, Tensor]):
    """What an objective returns: a dictionary of its weighted terms, each a scalar, by name."""

    @property
    def total(self) -> Tensor:
        """The sum of the terms, which is the scalar to minimise."""
        first, *rest = self.values()
        return sum(rest, first)

    def numbers(self) -> dict[str, float]:
        """Converts the terms to plain numbers, for a log.

        Returns:
            Each term by its name, and their sum as 'objective'.
        """
        values = {name: float(value.detach()) for name, value in self.items()}
        return {"objective": sum(values.values()), **values}


def picked(values: Tensor, views: Views) -> Tensor:
    """The entries of `values` (view, ...) for some views."""
    return values if views is None else values[views]


def batch_weight(count: int, views: Views) -> float:
    """How many of `count` views each view of a mini-batch stands for."""
    indices = torch.arange(count, device=getattr(views, "device", None))
    return count / len(picked(indices, views))
