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
    """Applies the kernel or its transpose to x, differentiably.

    The parameters lead with the shape `batch`, which broadcasts with the batch shape of x.
    """
    if torch.compiler.is_compiling():  # The compiler would drop the rule for forward mode.
        return torch.compiler.disable(run)(kernel, x, *parameters, batch=batch, transpose=transpose)
    input_shape = kernel.codomain if transpose else kernel.domain
    output_shape = kernel.domain if transpose else kernel.codomain
    input_batch = x.shape[: -len(input_shape)]
    output_batch = _broadcast(input_batch, batch)
    if math.prod(output_batch) * math.prod(input_shape) * math.prod(output_shape) == 0:
        # There is nothing to compute, but autograd must still connect the result to the inputs.
        connection = x.sum() + sum(parameter.sum() for parameter in parameters)
        return connection * x.new_zeros(*output_batch, *output_shape)

    runner = backends.runner(kernel, x)
    recorded = _differentiating(x, *parameters)
    # On a small image, autograd's bookkeeping takes longer than the kernel, and so does each torch operation.
    if isinstance(runner, Native) and not recorded and batch in ((), input_batch):
        return runner.linear(x, parameters, output_batch, len(batch), transpose)

    x = _flat(x, output_batch, input_shape)
    flat = [_flat(parameter, output_batch, parameter.shape[len(batch) :]) for parameter in parameters]
    linear = _Linear.apply if recorded else _Linear.forward
    return linear(runner, transpose, x, *flat).reshape(*output_batch, *output_shape)


def _broadcast(input_batch: tuple[int, ...], parameter_batch: tuple[int, ...]) -> tuple[int, ...]:
    if not parameter_batch or input_batch == parameter_batch:
        return input_batch
    try:
        return torch.broadcast_shapes(input_batch, parameter_batch)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes {tuple(input_batch)} and {tuple(parameter_batch)} do not broadcast; "
            "pass one motion or displacement, or one per image"
        ) from None


def _flat(values: Tensor, batch: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """The values with one batch axis, (item, *shape). What the whole batch shares is not copied."""
    values = values.expand(*batch, *shape)
    return values if len(batch) == 1 else values.reshape(math.prod(batch), *shape)


def _differentiating(*tensors: Tensor) -> bool:
    """Whether any mode of autograd, or a transform of `torch.func`, may follow these tensors."""
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


class Batched(torch.autograd.Function):
    """An autograd function that supports `torch.vmap`, by merging the mapped axis into its batch axis.

    Its first two arguments are settings. All others are tensors that share a leading batch axis.
    """

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.settings = inputs[:2]
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        size = info.batch_size
        tensors = []
        for tensor, dim in zip(inputs[2:], in_dims[2:], strict=True):
            mapped = tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            tensors.append(mapped.flatten(0, 1))
        output = cls.apply(*inputs[:2], *tensors)
        if isinstance(output, Tensor):
            return output.unflatten(0, (size, -1)), 0
        return tuple(part.unflatten(0, (size, -1)) for part in output), 0


class _Linear(Batched):
    """A kernel or its transpose, with its derivatives by the input x and by the parameters."""

    @staticmethod
    def forward(runner: Runner, transpose: bool, x: Tensor, *parameters: Tensor) -> Tensor:
        return _without_autocast(runner.transpose if transpose else runner.apply, x, *parameters)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        Batched.setup_context(ctx, inputs, output)
        ctx.set_materialize_grads(False)  # So that a change of zero costs no kernel.

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        runner, transpose = ctx.settings
        x, *parameters = ctx.saved_tensors
        _, _, x_wanted, *parameters_wanted = ctx.needs_input_grad
        by_x = None
        by_parameters = (None,) * len(parameters)
        if cotangent is not None and x_wanted:
            by_x = _Linear.apply(runner, not transpose, cotangent, *parameters)
        if cotangent is not None and any(parameters_wanted):
            in_domain = cotangent if transpose else x
            in_codomain = x if transpose else cotangent
            pull = runner.pull_for(parameters_wanted)
            plain = Runner(runner.kernel)
            by_parameters = _Derivative.apply(pull, plain.pull, in_domain, in_codomain, *parameters)
        return None, None, by_x, *by_parameters

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensor:
        nesting = getattr(torch._functorch.eager_transforms, "JVP_NESTING", 0)
        if nesting > 1:  # Torch would silently give zeros.
            raise NotImplementedError(
                "forward mode cannot be nested through tomoflow; make one level reverse mode"
            )
        runner, transpose = ctx.settings
        x, *parameters = ctx.saved_tensors
        _, _, x_change, *parameter_changes = changes
        terms = []
        if x_change is not None:
            terms.append(_Linear.apply(runner, transpose, x_change, *parameters))
        if any(change is not None for change in parameter_changes):
            tangents = [
                torch.zeros_like(parameter) if change is None else change
                for parameter, change in zip(parameters, parameter_changes, strict=True)
            ]
            plain = Runner(runner.kernel)
            if transpose:
                terms.append(reference.forward(partial(plain.transpose, x), parameters, tangents))
            else:
                terms.append(_Derivative.apply(runner.push, plain.push, x, *parameters, *tangents))
        return sum(terms[1:], terms[0])


class _Derivative(Batched):
    """A first derivative. `fast` evaluates it, and its plain-torch equal `plain` is differentiated."""

    @staticmethod
    def forward(fast: Callable[..., Any], plain: Callable[..., Any], *tensors: Tensor) -> Any:
        return _without_autocast(fast, *tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        _, plain = ctx.settings

        def outputs(*tensors: Tensor) -> tuple[Tensor, ...]:
            output = plain(*tensors)
            return output if isinstance(output, tuple) else (output,)

        return None, None, *reference.backward(outputs, ctx.saved_tensors, cotangents)

    @staticmethod
    def jvp(ctx: Any, _fast: None, _plain: None, *changes: Tensor) -> Any:
        _, plain = ctx.settings
        return reference.forward(plain, ctx.saved_tensors, changes)


def _without_autocast(operation: Callable[..., Any], *tensors: Tensor) -> Any:
    """Positions in half precision would miss by whole voxels, so no kernel runs under autocast."""
    if not torch.is_autocast_enabled(tensors[0].device.type):
        return operation(*tensors)
    with torch.autocast(tensors[0].device.type, enabled=False):
        return operation(*tensors)
