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
    """Minimises h(x) + Σ g(K x), and yields x after each pass over the `sampled` terms.

    Every step updates one sampled term and all `constant` ones. `descend(x, Σ Kᵀ dual)` is the proximal
    step on h. To go on after `done` passes, give that sum as `total`, which is updated in place.
    """
    generator, total = torch.Generator().manual_seed(0), torch.zeros_like(x) if total is None else total
    for _ in range(done):
        torch.randperm(len(sampled), generator=generator)
    while True:
        for index in torch.randperm(len(sampled), generator=generator).tolist():
            ahead = sampled[index](x)
            total += ahead
            ahead *= len(sampled)
            for term in constant:
                change = term(x)
                total += change
                ahead += change
            x = descend(x, ahead.add_(total))
        yield x
