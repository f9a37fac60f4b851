"""Minimises a loss with any optimiser of `torch.optim`, over all its unknowns at once or block by block."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from tomoflow.runtime import checks
from tomoflow.runtime.checkpoints import Loop, State

STEPS_PER_ROUND = 10  # From one report to the next, and in each block's turn.
EVALUATIONS_PER_ROUND = 2 * STEPS_PER_ROUND  # The most that L-BFGS may spend.
WARM_UP = 0.05  # The fraction of the steps over which their length rises.
SEED_STRIDE = 1_000_003  # An epoch's order is drawn from seed · SEED_STRIDE + epoch.
# The trial on a steady slope, from which the learning rate is set.
TRIAL_RATE = 1e-3
TRIAL_STEPS = 3 * STEPS_PER_ROUND

OPTIMISERS = {
    name.lower(): kind
    for name, kind in vars(optim).items()
    if isinstance(kind, type)
    and issubclass(kind, optim.Optimizer)
    # The base class, and those for sparse gradients or for matrices alone.
    and name not in ("Optimizer", "SparseAdam", "Muon")
}
TUNED_OPTIONS: dict[str, dict[str, Any]] = {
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
    """Unknowns that move together.

    Attributes:
        parameters: The tensors, of any shapes, that `Descent.minimise` changes in place.
        pace: About how far one step may move an entry, in the parameters' own units. For Adam it is the
            learning rate.
    """

    parameters: Sequence[Tensor]
    pace: float


@dataclass(frozen=True)
class Descent:
    """The settings of a gradient descent, for a method's `descent` argument or for a loss of your own.

    Args:
        optimiser: The name of an optimiser in `torch.optim`, in upper or lower case, or a function that
            makes one from parameter groups, as those classes do. Its learning rate is replaced, except
            under L-BFGS.
        alternating: Whether the blocks of unknowns take turns of ten steps, instead of moving together.
        batch: The number of views that each gradient sees. All by default.
        steps: The number of steps on each level of resolution. By default the method chooses.
        pace: A positive factor on the length of the steps. L-BFGS ignores it.
        seed: Picks the views of each batch.

    Raises:
        ValueError: If the optimiser's name is unknown, `batch`, `steps` or `pace` is not positive, or
            `seed` is negative.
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
        if self.batch is not None:
            checks.count(self.batch, "batch")
        if self.steps is not None:
            checks.count(self.steps, "steps")
        checks.positive(self.pace, "pace")
        checks.count(self.seed, "seed", 0)

    def settings(self) -> dict[str, Any]:
        """Returns the fields as plain values, with the optimiser as the name of its class."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        example = self._optimiser_for([Block([torch.zeros(1, 1)], pace=1)])
        return values | {"optimiser": type(example).__name__}

    @property
    def searches(self) -> bool:
        """Whether the optimiser is L-BFGS, which searches along a line and so needs a smooth loss."""
        return self.settings()["optimiser"] == "LBFGS"

    def minimise(
        self,
        loss: Callable[[Tensor | None], Tensor],
        blocks: Sequence[Block],
        samples: int,
        steps: int = 200,
        log: list[Any] | None = None,
    ) -> Iterator[float]:
        """Minimises a loss by changing the blocks' parameters in place.

        This is a generator, so the steps are taken as you iterate over it. Their length rises briefly and
        then falls to zero, except under L-BFGS, which searches for it.

        Args:
            loss: Takes the sorted indices of some samples, of shape (batch,), or None for all samples.
                Returns a scalar.
            blocks: The unknowns.
            samples: The number of samples, such as views, from which the batches are drawn.
            steps: The number of steps, unless this `Descent` has its own.
            log: A list of yours. What you append to it while iterating is kept in any checkpoint, and put
                back when the run resumes.

        Yields:
            The fraction of the steps that is done, after every ten steps and after the last.

        Raises:
            ValueError: If the loss is not finite.
        """
        run = _Run(self, loss, blocks, samples, self.steps or steps)
        if log is None:
            log = []
        first_entry = len(log)
        shapes = [[tuple(parameter.shape) for parameter in block.parameters] for block in blocks]
        loop = Loop("descent", f"{self.settings()} for {run.steps} steps on {shapes}", run.first_loss)

        def state() -> State:
            return run.state() | {"log": log[first_entry:]}

        if loop.saved:
            run.restore(loop.saved)
            yield run.done / run.steps
            log[first_entry:] = loop.saved["log"]
        while run.done < run.steps:
            run.advance()
            yield run.done / run.steps
            loop.keep(state, last=run.done == run.steps)

    def _optimiser_for(self, blocks: Sequence[Block]) -> optim.Optimizer:
        """A new optimiser with one parameter group for each block, or one in all for L-BFGS."""
        # L-BFGS takes only one group, and only a made optimiser shows whether it is L-BFGS.
        with_one_group = self._new_optimiser([{"params": _parameters_of(blocks)}])
        if isinstance(with_one_group, optim.LBFGS):
            return with_one_group
        return self._new_optimiser([{"params": list(block.parameters)} for block in blocks])

    def _new_optimiser(self, groups: list[dict[str, Any]]) -> optim.Optimizer:
        if callable(self.optimiser):
            return self.optimiser(groups)
        name = self.optimiser.lower()
        return OPTIMISERS[name](groups, **TUNED_OPTIONS.get(name, {}))


class _Run:
    """One minimisation in progress.

    It advances in rounds. A round has one turn for each block if they alternate, or else one turn for all
    blocks together. Each turn has an optimiser of its own.
    """

    def __init__(
        self,
        descent: Descent,
        loss: Callable[[Tensor | None], Tensor],
        blocks: Sequence[Block],
        samples: int,
        steps: int,
    ) -> None:
        self.descent = descent
        self.loss = loss
        self.samples = samples
        self.steps = steps
        self.done = 0
        self.turns = [[block] for block in blocks] if descent.alternating else [list(blocks)]
        self.parameters = _parameters_of(blocks)
        self.optimisers = [descent._optimiser_for(turn) for turn in self.turns]
        # This also leaves the gradients from which the learning rates are set.
        self.first_loss = float(self._evaluate(self.parameters, self._batch(0)))
        self.rates = [[self._learning_rate(block) for block in turn] for turn in self.turns]

    def advance(self) -> None:
        """Runs one round."""
        count = min(STEPS_PER_ROUND, self.steps - self.done)
        for turn, optimiser, rates in zip(self.turns, self.optimisers, self.rates, strict=True):
            moving = _parameters_of(turn)
            if isinstance(optimiser, optim.LBFGS):
                self._take_searched_steps(optimiser, moving, count)
            else:
                self._take_scheduled_steps(optimiser, moving, count, rates)
        self.done += count

    def state(self) -> State:
        """What goes into a checkpoint. A finished run does not need its optimisers."""
        optimisers = []
        if self.done != self.steps:
            optimisers = [list(optimiser.state_dict()["state"].items()) for optimiser in self.optimisers]
        return {"done": self.done, "parameters": self.parameters, "optimisers": optimisers}

    @torch.no_grad()
    def restore(self, state: State) -> None:
        """Puts back what `state` returned."""
        self.done = state["done"]
        for parameter, saved in zip(self.parameters, state["parameters"], strict=True):
            parameter.copy_(saved)
        for optimiser, items in zip(self.optimisers, state["optimisers"], strict=False):
            optimiser.load_state_dict(optimiser.state_dict() | {"state": dict(items)})

    def _take_scheduled_steps(
        self, optimiser: optim.Optimizer, moving: list[Tensor], count: int, rates: list[float]
    ) -> None:
        """The learning rates rise over the warm-up, and fall to zero along a cosine."""
        for step in range(self.done, self.done + count):
            progress = (step + 0.5) / self.steps
            warm_up = min(progress / WARM_UP, 1)
            decay = math.cos(math.pi / 2 * progress) ** 2
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * warm_up * decay
            self._evaluate(moving, self._batch(step))
            optimiser.step()

    def _take_searched_steps(self, optimiser: optim.LBFGS, moving: list[Tensor], count: int) -> None:
        """L-BFGS keeps one batch for the whole round."""
        batch = self._batch(self.done // STEPS_PER_ROUND)
        if batch is not None or len(self.turns) > 1:
            # The curvature that it has learned was that of another function.
            optimiser.state.clear()
        optimiser.param_groups[0].update(max_iter=count, max_eval=EVALUATIONS_PER_ROUND)
        optimiser.step(lambda: self._evaluate(moving, batch))

    def _evaluate(self, moving: list[Tensor], batch: Tensor | None) -> Tensor:
        """Returns the loss, and leaves its gradient in the `moving` parameters.

        The other parameters require no gradient meanwhile, so that no kernel runs for them.
        """
        held = [parameter for parameter in self.parameters if not _is_among(parameter, moving)]
        try:
            for parameter in self.parameters:
                parameter.grad = None
                parameter.requires_grad_(not _is_among(parameter, held))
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
        """The indices of a step's samples, or None for all.

        Each epoch draws an order of its own, so that a step's samples depend on nothing but the seed.
        """
        size = self.descent.batch
        if size is None or size >= self.samples:
            return None
        epoch, index = divmod(step, self.samples // size)
        generator = torch.Generator().manual_seed(self.descent.seed * SEED_STRIDE + epoch)
        order = torch.randperm(self.samples, generator=generator)
        return order.split(size)[index].sort().values

    def _learning_rate(self, block: Block) -> float:
        """The learning rate at which the optimiser keeps the block's pace.

        It comes from a trial on one number, whose gradient is held at the root mean square of the block's.
        """
        gradients = [parameter.grad.flatten() for parameter in block.parameters if parameter.grad is not None]
        slope = float(torch.cat(gradients).double().square().mean().sqrt()) if gradients else 0
        probe = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
        optimiser = self.descent._optimiser_for([Block([probe], pace=1)])
        if isinstance(optimiser, optim.LBFGS):
            return 1.0
        optimiser.param_groups[0]["lr"] = TRIAL_RATE
        for _ in range(TRIAL_STEPS):
            probe.data.zero_()
            probe.grad = torch.full_like(probe, slope or 1)
            optimiser.step()
        last_step = abs(probe.item())
        return self.descent.pace * block.pace * TRIAL_RATE / last_step


def _parameters_of(blocks: Sequence[Block]) -> list[Tensor]:
    return [parameter for block in blocks for parameter in block.parameters]


def _is_among(tensor: Tensor, others: list[Tensor]) -> bool:
    """Compares by identity, whereas `in` would compare the values."""
    return any(tensor is other for other in others)
