"""The primal-dual method (Chambolle and Pock, 2011), in the sampled form of Chambolle et al. (2018)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Linear(Protocol):
    def __call__(self, x: Tensor, /) -> Tensor: ...
    def T(self, y: Tensor, /) -> Tensor: ...


@dataclass
class Term:
    """One summand g(K x). `ascend(dual, K x)` is the proximal step on its dual variable."""

    operator: Linear
    ascend: Callable[[Tensor, Tensor], Tensor]
    dual: Tensor

    def update(self, x: Tensor) -> Tensor:
        """Steps the dual, and returns the change of Kᵀ dual."""
        previous, self.dual = self.dual, self.ascend(self.dual, self.operator(x))
        return self.operator.T(self.dual - previous)


def primal_dual(
    x: Tensor, descend: Callable[[Tensor, Tensor], Tensor], sampled: Sequence[Term], constant: Sequence[Term]
) -> Iterator[Tensor]:
    """Minimises h(x) + Σ g(K x), and yields x after each pass over the `sampled` terms.

    Every step updates one sampled term and all `constant` ones. `descend(x, Σ Kᵀ dual)` is the proximal
    step on h.
    """
    generator = torch.Generator().manual_seed(0)
    total = sum((term.operator.T(term.dual) for term in (*sampled, *constant)), torch.zeros_like(x))
    while True:
        for index in torch.randperm(len(sampled), generator=generator).tolist():
            change = sampled[index].update(x)
            steady = sum(term.update(x) for term in constant)
            total += change + steady
            x = descend(x, total + len(sampled) * change + steady)
        yield x
