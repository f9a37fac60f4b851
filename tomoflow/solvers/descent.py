"""Minimises a loss with any optimiser of `torch.optim`, over all its unknowns at once or block by block."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from tomoflow.runtime import checks
from tomoflow.runtime.checkpoints import Loop, State

ROUND = 10  # Steps from one report to the next, and of each block's turn.
WARM_UP = 0.05  # The share of the steps over which their length rises.
OPTIMISERS = {
    name.lower(): kind
    for name, kind in vars(optim).items()
    if isinstance(kind, type)
    and issubclass(kind, optim.Optimizer)
    # The base class, and those for sparse gradients or for matrices alone.
    and name not in ("Optimizer", "SparseAdam", "Muon")
}
TUNED: dict[str, dict[str, Any]] = {
    "adam": {"betas": (0.9, 0.99), "eps": 1e-15},
    "lbfgs": {
        "history_size": 30,
        "line_search_fn": "strong_wolfe",
        "tolerance_grad": 0,
        "tolerance_change": 0,
    },
    "sgd": {"momentum": 0.9},
}


class Block(NamedTuple):
    """Unknowns that move together."""

    parameters: Sequence[Tensor]
    pace: float
    """About how far one step may move an entry. For Adam it is the learning rate."""


@dataclass(frozen=True)
class Descent:
    """A gradient scheme.

    `optimiser` names one of `torch.optim`, or makes one from parameter groups, as its classes do. With
    `alternating`, the blocks of unknowns take turns. Each gradient sees `batch` views, drawn by `seed`,
    or else all. `pace` scales the length of the steps, and `steps` are per level.
    """

    optimiser: str | Callable[[list[dict[str, Any]]], optim.Optimizer] = "adam"
    alternating: bool = False
    batch: int | None = None
    steps: int | None = None
    pace: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not callable(self.optimiser):
            checks.one_of(str(self.optimiser).lower(), sorted(OPTIMISERS), "optimiser")
        for name in ("batch", "steps"):
            if getattr(self, name) is not None:
                checks.count(getattr(self, name), name)
        checks.positive(self.pace, "pace")
        checks.count(self.seed, "seed", 0)

    def settings(self) -> dict[str, Any]:
        """In plain values."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return values | {"optimiser": type(self._optimiser([Block([torch.zeros(1, 1)], 1)])).__name__}

    @property
    def searches(self) -> bool:
        """Whether it is L-BFGS, which searches along a line and so needs a smooth loss."""
        return self.settings()["optimiser"] == "LBFGS"

    def minimise(
        self,
        loss: Callable[[Tensor | None], Tensor],
        blocks: Sequence[Block],
        samples: int,
        steps: int = 200,
        log: list[Any] | None = None,
    ) -> Iterator[float]:
        """Changes the blocks' parameters in place, and yields the share done after every ten steps.

        `loss` takes the indices of some of the `samples`, or None for all. `steps` counts unless the scheme
        has its own. The steps' length rises briefly and then falls to zero, except under L-BFGS, which
        searches for it. What the caller appends to `log` meanwhile is kept in any checkpoint.
        """
        run, log = _Run(self, loss, blocks, samples, self.steps or steps), [] if log is None else log
        shapes = [[tuple(parameter.shape) for parameter in block.parameters] for block in blocks]
        loop, logged = (
            Loop("descent", f"{self.settings()} for {run.steps} steps on {shapes}", run.first_loss),
            len(log),
        )
        if loop.saved:
            run.restore(loop.saved)
            yield run.done / run.steps
            log[logged:] = loop.saved["log"]
        while run.done < run.steps:
            run.advance()
            yield run.done / run.steps
            loop.keep(lambda: run.state() | {"log": log[logged:]}, last=run.done == run.steps)

    def _optimiser(self, blocks: Sequence[Block]) -> optim.Optimizer:
        def made(groups: list[dict[str, Any]]) -> optim.Optimizer:
            if callable(self.optimiser):
                return self.optimiser(groups)
            return OPTIMISERS[self.optimiser.lower()](groups, **TUNED.get(self.optimiser.lower(), {}))

        # L-BFGS takes only one group.
        whole = made([{"params": [parameter for block in blocks for parameter in block.parameters]}])
        if isinstance(whole, optim.LBFGS):
            return whole
        return made([{"params": list(block.parameters)} for block in blocks])


class _Run:
    def __init__(
        self,
        descent: Descent,
        loss: Callable[[Tensor | None], Tensor],
        blocks: Sequence[Block],
        samples: int,
        steps: int,
    ) -> None:
        self.descent, self.loss, self.samples, self.steps, self.done = descent, loss, samples, steps, 0
        self.turns = [[block] for block in blocks] if descent.alternating else [list(blocks)]
        self.parameters = [parameter for block in blocks for parameter in block.parameters]
        self.optimisers = [descent._optimiser(turn) for turn in self.turns]
        self.first_loss = float(self._gradient(self.parameters, self._batch(0)))
        self.rates = [[self._rate(block) for block in turn] for turn in self.turns]

    def advance(self) -> None:
        count = min(ROUND, self.steps - self.done)
        for turn, optimiser, rates in zip(self.turns, self.optimisers, self.rates, strict=True):
            moving = [parameter for block in turn for parameter in block.parameters]
            if isinstance(optimiser, optim.LBFGS):
                self._search(optimiser, moving, count)
                continue
            for step in range(self.done, self.done + count):
                share = (step + 0.5) / self.steps
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate * min(share / WARM_UP, 1) * math.cos(math.pi / 2 * share) ** 2
                self._gradient(moving, self._batch(step))
                optimiser.step()
        self.done += count

    def _search(self, optimiser: optim.LBFGS, moving: list[Tensor], count: int) -> None:
        batch = self._batch(self.done // ROUND)
        if batch is not None or len(self.turns) > 1:  # The curvature that it learned was another function's.
            optimiser.state.clear()
        optimiser.param_groups[0].update(max_iter=count, max_eval=2 * ROUND)
        optimiser.step(lambda: self._gradient(moving, batch))

    def _gradient(self, moving: list[Tensor], batch: Tensor | None) -> Tensor:
        """The loss, with its gradient left in the `moving` parameters. The others cost no kernel."""
        held = [parameter for parameter in self.parameters if not any(parameter is p for p in moving)]
        try:
            for parameter in self.parameters:
                parameter.grad = None
                parameter.requires_grad_(not any(parameter is p for p in held))
            with torch.enable_grad():
                value = self.loss(batch)
                value.backward(inputs=moving)
        finally:
            for parameter in held:
                parameter.requires_grad_()
        if not value.isfinite():
            raise ValueError(f"the loss is {float(value.detach())} after {self.done} steps; lower the pace")
        return value.detach()

    def _batch(self, step: int) -> Tensor | None:
        """Each epoch is an order of its own, so that a step's samples depend on nothing but the seed."""
        if self.descent.batch is None or self.descent.batch >= self.samples:
            return None
        epoch, index = divmod(step, self.samples // self.descent.batch)
        generator = torch.Generator().manual_seed(self.descent.seed * 1_000_003 + epoch)
        order = torch.randperm(self.samples, generator=generator)
        return order.split(self.descent.batch)[index].sort().values

    def _rate(self, block: Block) -> float:
        """The learning rate at which the optimiser keeps the block's pace, from a trial on a steady slope."""
        gradients = [parameter.grad.flatten() for parameter in block.parameters if parameter.grad is not None]
        slope = float(torch.cat(gradients).double().square().mean().sqrt()) if gradients else 0
        probe = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
        optimiser, trial = self.descent._optimiser([Block([probe], 1)]), 1e-3
        if isinstance(optimiser, optim.LBFGS):
            return 1.0
        optimiser.param_groups[0]["lr"] = trial
        for _ in range(3 * ROUND):
            probe.data.zero_()
            probe.grad = torch.full_like(probe, slope or 1)
            optimiser.step()
        return self.descent.pace * block.pace * trial / abs(probe.item())

    def state(self) -> State:
        ended = self.done == self.steps
        states = [optimiser.state_dict()["state"].items() for optimiser in self.optimisers if not ended]
        return {"done": self.done, "parameters": self.parameters, "optimisers": [list(s) for s in states]}

    @torch.no_grad()
    def restore(self, state: State) -> None:
        self.done = state["done"]
        for parameter, saved in zip(self.parameters, state["parameters"], strict=True):
            parameter.copy_(saved)
        for optimiser, items in zip(self.optimisers, state["optimisers"], strict=False):
            optimiser.load_state_dict(optimiser.state_dict() | {"state": dict(items)})
