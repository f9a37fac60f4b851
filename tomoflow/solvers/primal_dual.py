"""The primal-dual method (Chambolle and Pock, 2011), in the sampled form of Chambolle et al. (2018)."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

# One summand g(K x). Given x it takes a proximal step on its own dual variable, which starts at zero,
# and returns the change of Kᵀ dual. It may reuse that tensor in its next call.
Term: TypeAlias = Callable[[Tensor], Tensor]


def primal_dual(
    x: Tensor,
    descend: Callable[[Tensor, Tensor], Tensor],
    sampled: Sequence[Term],
    constant: Sequence[Term],
    total: Tensor | None = None,
    done: int = 0,
) -> Iterator[Tensor]:
    """Minimises h(x) + Σ g(K x).

    Args:
        x: The point to start from.
        descend: Takes x and Σ Kᵀ dual, and returns x after the proximal step on h.
        sampled: The terms of which each step updates one, in a random order.
        constant: The terms that every step updates.
        total: Σ Kᵀ dual over all terms, which is updated in place. Zero by default.
        done: The passes already made, when an earlier run is resumed with its `total`.

    Yields:
        x after each pass over the sampled terms, without end.
    """
    if total is None:
        total = torch.zeros_like(x)
    generator = torch.Generator().manual_seed(0)
    # Skip the orders that the earlier passes drew.
    for _ in range(done):
        torch.randperm(len(sampled), generator=generator)

    while True:
        for index in torch.randperm(len(sampled), generator=generator).tolist():
            extrapolation = sampled[index](x)
            total += extrapolation
            extrapolation *= len(sampled)  # One over the probability of drawing this term.
            for term in constant:
                change = term(x)
                total += change
                extrapolation += change
            x = descend(x, extrapolation.add_(total))
        yield x
