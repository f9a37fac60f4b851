"""Spreads the large projections of a team's leader over all its processes. Each takes a run of the views."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from tomoflow import backends
from tomoflow.backends.kernels import March
from tomoflow.backends.reference import Runner, Tensors
from tomoflow.runtime import distributed
from tomoflow.runtime.team import Team

FEWEST_SAMPLES = 1e7  # Along all rays. A smaller call is over in about the time that its messages take.
FEWEST_VIEWS = 16  # Sending an image takes about as long as projecting it into half as many.

Operation: TypeAlias = Literal["apply", "transpose", "push"]

# Which operands have a view axis, after that of the batch. The first is the image or the projections.
_PARAMETERS_BY_VIEW = (True, False, False, True)  # Rays, columns, fields and weights.
_BY_VIEW = {
    "apply": (False, *_PARAMETERS_BY_VIEW),
    "transpose": (True, *_PARAMETERS_BY_VIEW),
    "push": (False, *_PARAMETERS_BY_VIEW, *_PARAMETERS_BY_VIEW),
}


@dataclass(frozen=True)
class Call:
    """What the leader tells the others before it sends the operands."""

    operation: Operation
    kernel: March
    shapes: list[torch.Size]
    """Of the operands. One that the whole batch shares is sent as a batch of one."""
    dtype: torch.dtype
    batch: int


def spread(team: Team, local: Runner) -> Runner:
    """The runner for the leader to use in place of a `local` one."""
    kernel = local.kernel
    if isinstance(kernel, March) and kernel.codomain[0] >= max(FEWEST_VIEWS, team.size):
        return _SpreadRunner(kernel, local, team)
    return local


def answer(team: Team, device: torch.device, call: Call) -> None:
    """Does the part of a call that falls to a process other than the leader."""
    _take_part(team, call, [torch.empty(shape, dtype=call.dtype, device=device) for shape in call.shapes])


class _SpreadRunner(Runner):
    """The projector in the leader. Small calls stay there, as do gradients by the parameters."""

    kernel: March

    def __init__(self, kernel: March, local: Runner, team: Team) -> None:
        super().__init__(kernel)
        self.local = local
        self.team = team

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._run("apply", x, *parameters)

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        return self._run("transpose", y, *parameters)

    def push(self, x: Tensor, *parameters_then_changes: Tensor) -> Tensor:
        return self._run("push", x, *parameters_then_changes)

    def pull(self, x: Tensor, y: Tensor, *parameters: Tensor) -> Tensors:
        return self.local.pull(x, y, *parameters)

    def _run(self, operation: Operation, *operands: Tensor) -> Tensor:
        batch = len(operands[0])
        if batch * self.kernel.samples < FEWEST_SAMPLES:
            return getattr(self.local, operation)(*operands)
        compact = [_without_repeats(operand) for operand in operands]
        call = Call(operation, self.kernel, [operand.shape for operand in compact], compact[0].dtype, batch)
        with self.team.request(call):
            return _take_part(self.team, call, compact)


def _without_repeats(operand: Tensor) -> Tensor:
    """A contiguous tensor that expands to the operand along the batch axis."""
    distinct = operand[:1] if operand.stride(0) == 0 else operand
    return distinct.detach().contiguous()


def _take_part(team: Team, call: Call, operands: list[Tensor]) -> Tensor:
    """Runs a call on this process's views, with the leader's operands. The leader gets the whole output."""
    for operand in operands:
        distributed.broadcast(operand, 0)
    views, *detector = call.kernel.codomain
    ends = [views * rank // team.size for rank in range(team.size + 1)]
    output = _of_views(call, operands, slice(ends[team.rank], ends[team.rank + 1]))

    if call.operation == "transpose":
        distributed.add_up(output, 0)
        return output
    if team.rank > 0:
        distributed.send(output, 0)
        return output
    parts = [output]
    for rank in range(1, team.size):
        shape = (call.batch, ends[rank + 1] - ends[rank], *detector)
        parts.append(distributed.received(shape, output, rank))
    return torch.cat(parts, 1)


def _of_views(call: Call, operands: list[Tensor], views: slice) -> Tensor:
    """The output of a call for only some of its views."""
    whole = call.kernel
    frames = None if whole.frames is None else whole.frames[views]
    kernel = replace(whole, codomain=(views.stop - views.start, *whole.codomain[1:]), frames=frames)
    own = []
    for operand, is_by_view in zip(operands, _BY_VIEW[call.operation], strict=True):
        part = operand[:, views] if is_by_view else operand
        own.append(part.expand(call.batch, *part.shape[1:]))
    return getattr(backends.local_runner(kernel, own[0]), call.operation)(*own).contiguous()
