"""Makes any kernel differentiable.

A kernel and its transpose are each other's derivative by the input, so that derivative exists to every
order at native speed. The first derivative by the parameters is native too; further ones go through
the kernel's plain-torch formula.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from tomoflow import backends
from tomoflow.backends import reference
from tomoflow.backends.kernels import Kernel
from tomoflow.backends.native import Native
from tomoflow.backends.reference import Runner


def run(
    kernel: Kernel, x: Tensor, *parameters: Tensor, batch: tuple[int, ...] = (), transpose: bool = False
) -> Tensor:
    """The kernel or its transpose. The parameters lead with the shape `batch`, which broadcasts with x's."""
    if torch.compiler.is_compiling():  # The compiler would drop the rule for forward mode.
        return torch.compiler.disable(run)(kernel, x, *parameters, batch=batch, transpose=transpose)
    given, made = (kernel.codomain, kernel.domain) if transpose else (kernel.domain, kernel.codomain)
    of_input, of_parameters = x.shape[: -len(given)], batch
    own, batch = len(batch), _broadcast(of_input, batch)
    if (
        not math.prod(batch) * math.prod(given) * math.prod(made)
    ):  # An empty result that autograd still connects to the inputs.
        return (x.sum() + sum(parameter.sum() for parameter in parameters)) * x.new_zeros(*batch, *made)
    # On a small image, autograd's bookkeeping takes longer than the kernel, and so does each torch operation.
    runner, recorded = backends.runner(kernel, x), _differentiating(x, *parameters)
    if isinstance(runner, Native) and not recorded and of_parameters in ((), of_input):
        return runner.directly(x, parameters, batch, own, transpose)
    x, expanded = _flat(x, batch, given), (_flat(part, batch, part.shape[own:]) for part in parameters)
    linear = _Linear.apply if recorded else _Linear.forward
    return linear(runner, transpose, x, *expanded).reshape(*batch, *made)


def _broadcast(of_input: tuple[int, ...], of_parameters: tuple[int, ...]) -> tuple[int, ...]:
    if not of_parameters or of_input == of_parameters:
        return of_input
    try:
        return torch.broadcast_shapes(of_input, of_parameters)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes {tuple(of_input)} and {tuple(of_parameters)} do not broadcast; "
            "pass one motion or displacement, or one per image"
        ) from None


def _flat(values: Tensor, batch: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """With one batch axis. What the whole batch shares is not copied."""
    values = values.expand(*batch, *shape)
    return values if len(batch) == 1 else values.reshape(math.prod(batch), *shape)


def _differentiating(*tensors: Tensor) -> bool:
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


class Batched(torch.autograd.Function):
    """A function of two settings, then of tensors that share a leading batch axis."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.settings = inputs[:2]
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        size = info.batch_size
        tensors = [
            (tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)).flatten(0, 1)
            for tensor, dim in zip(inputs[2:], in_dims[2:], strict=True)
        ]
        output = cls.apply(*inputs[:2], *tensors)
        if isinstance(output, Tensor):
            return output.unflatten(0, (size, -1)), 0
        return tuple(part.unflatten(0, (size, -1)) for part in output), 0


class _Linear(Batched):
    @staticmethod
    def forward(runner: Runner, transpose: bool, x: Tensor, *parameters: Tensor) -> Tensor:
        return _exactly(runner.transpose if transpose else runner.apply, x, *parameters)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        Batched.setup_context(ctx, inputs, output)
        ctx.set_materialize_grads(False)  # So that a change of zero costs no kernel.

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        (runner, transpose), (x, *parameters) = ctx.settings, ctx.saved_tensors
        by_x, by_parameters = None, (None,) * len(parameters)
        if cotangent is not None and ctx.needs_input_grad[2]:
            by_x = _Linear.apply(runner, not transpose, cotangent, *parameters)
        if cotangent is not None and any(ctx.needs_input_grad[3:]):
            pair = (cotangent, x) if transpose else (x, cotangent)
            pull = runner.pull_for(ctx.needs_input_grad[3:])
            by_parameters = _Derivative.apply(pull, Runner(runner.kernel).pull, *pair, *parameters)
        return None, None, by_x, *by_parameters

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensor:
        if (
            getattr(torch._functorch.eager_transforms, "JVP_NESTING", 0) > 1
        ):  # Torch would silently give zeros.
            raise NotImplementedError(
                "forward mode cannot be nested through tomoflow; make one level reverse mode"
            )
        (runner, transpose), (x, *parameters) = ctx.settings, ctx.saved_tensors
        terms = []
        if changes[2] is not None:
            terms.append(_Linear.apply(runner, transpose, changes[2], *parameters))
        if any(change is not None for change in changes[3:]):
            moves = [
                torch.zeros_like(p) if c is None else c for p, c in zip(parameters, changes[3:], strict=True)
            ]
            plain = Runner(runner.kernel)
            if transpose:
                terms.append(reference.forward(partial(plain.transpose, x), parameters, moves))
            else:
                terms.append(_Derivative.apply(runner.push, plain.push, x, *parameters, *moves))
        return sum(terms[1:], terms[0])


class _Derivative(Batched):
    """Evaluates `fast`, and differentiates `plain`, which equals it."""

    @staticmethod
    def forward(fast: Callable[..., Any], plain: Callable[..., Any], *tensors: Tensor) -> Any:
        return _exactly(fast, *tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        def outputs(*tensors: Tensor) -> tuple[Tensor, ...]:
            output = ctx.settings[1](*tensors)
            return output if isinstance(output, tuple) else (output,)

        return None, None, *reference.backward(outputs, ctx.saved_tensors, cotangents)

    @staticmethod
    def jvp(ctx: Any, _fast: None, _plain: None, *changes: Tensor) -> Any:
        return reference.forward(ctx.settings[1], ctx.saved_tensors, changes)


def _exactly(operation: Callable[..., Any], *tensors: Tensor) -> Any:
    """Positions in half precision would miss by whole voxels, so no kernel runs under autocast."""
    if not torch.is_autocast_enabled(tensors[0].device.type):
        return operation(*tensors)
    with torch.autocast(tensors[0].device.type, enabled=False):
        return operation(*tensors)
