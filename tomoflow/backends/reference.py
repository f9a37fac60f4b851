"""Runs a kernel's formula on any device, and takes its transpose and derivatives by autograd."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tomoflow.backends.kernels import Kernel

Tensors = tuple[Tensor, ...]

SAMPLES_AT_ONCE = 2**21  # Autograd keeps some hundred bytes for each.


def backward(function: Callable[..., Any], inputs: Sequence[Tensor], cotangent: Any) -> Tensors:
    """The gradients by `inputs` of the function's dot product with `cotangent`."""
    pull_back = torch.func.vjp(function, *inputs)[1]
    return pull_back(cotangent)


def forward(function: Callable[..., Any], inputs: Sequence[Tensor], changes: Sequence[Tensor]) -> Any:
    """The function's change under `changes` of its inputs. By reverse mode, which can nest."""
    output, pull_back = torch.func.vjp(function, *inputs)[:2]
    # The pull-back is linear, so its own pull-back is its transpose: the derivative that is wanted.
    push_forward = torch.func.vjp(pull_back, output)[1]
    return push_forward(tuple(changes))[0]


def halves(parameters_then_changes: Tensors) -> tuple[Tensors, Tensors]:
    """Splits the arguments of `Runner.push` into the parameters and their changes."""
    half = len(parameters_then_changes) // 2
    return parameters_then_changes[:half], parameters_then_changes[half:]


class Runner:
    """The four operations of a kernel y = K(parameters) x. Native runners override them."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        """K x. Here and below, every tensor leads with the same batch axis."""
        return torch.cat([self.kernel.formula(part, x, *parameters) for part in self._parts(x)], 1)

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        """Kᵀ y."""
        zero = torch.zeros(len(y), *self.kernel.domain, dtype=y.dtype, device=y.device)

        def of_part(part: slice) -> Tensor:
            return backward(lambda x: self.kernel.formula(part, x, *parameters), [zero], y[:, part])[0]

        return sum(map(of_part, self._parts(y)), zero)

    def push(self, x: Tensor, *parameters_then_changes: Tensor) -> Tensor:
        """The change of y under a change of each parameter."""
        parameters, changes = halves(parameters_then_changes)
        parts = [
            forward(partial(self.kernel.formula, part, x), parameters, changes) for part in self._parts(x)
        ]
        return torch.cat(parts, 1)

    def pull(self, x: Tensor, y: Tensor, *parameters: Tensor) -> Tensors:
        """The gradient of y · K x by each parameter."""
        totals = tuple(torch.zeros_like(parameter) for parameter in parameters)
        for part in self._parts(x):
            gradients = backward(partial(self.kernel.formula, part, x), parameters, y[:, part])
            totals = tuple(total + gradient for total, gradient in zip(totals, gradients, strict=True))
        return totals

    def pull_for(self, wanted: Sequence[bool]) -> Callable[..., Tensors]:
        """A `pull` that may give zeros for the parameters that are not `wanted`."""
        return self.pull

    def _parts(self, batch: Tensor) -> list[slice]:
        """Slices of the codomain's first axis, each small enough for autograd to hold in memory."""
        size = self.kernel.codomain[0]
        step = math.ceil(size * SAMPLES_AT_ONCE / (len(batch) * self.kernel.samples))
        return [slice(start, start + step) for start in range(0, size, step)]


class SampleRunner(Runner, ABC):
    """Both derivatives of sampling by the points, from the image's gradient there."""

    @abstractmethod
    def gradient(self, x: Tensor, points: Tensor) -> Tensor:
        """The gradient of the interpolated image at the points, (batch, component, point)."""

    def push(self, x: Tensor, *parameters_then_changes: Tensor) -> Tensor:
        points, change = parameters_then_changes
        return self.gradient(x, points).mul_(change).sum(1)

    def pull(self, x: Tensor, y: Tensor, *parameters: Tensor) -> Tensors:
        return (self.gradient(x, parameters[0]).mul_(y[:, None]),)
