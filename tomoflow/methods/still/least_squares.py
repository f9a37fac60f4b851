"""The least-squares image as a layer, differentiated through its optimality condition."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tomoflow.backends import reference
from tomoflow.backends.kernels import March
from tomoflow.operators import Projector
from tomoflow.operators.autograd import Batched
from tomoflow.operators.projection import Projection
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array
from tomoflow.solvers.conjugate_gradients import conjugate_gradients


def least_squares(
    projector: Projector,
    projections: Array,
    coefficients: Array | None = None,
    *,
    weight: Array,
    prior: Array = 0.0,
    iterations: int = 100,
    tolerance: float = 1e-5,
) -> Tensor:
    """The image f that minimises ‖A f − projections‖² + weight · ‖f − prior‖², by conjugate gradients.

    It is differentiable in the projections, the motion or its `coefficients`, the geometry, the `prior`, and
    the `weight`, which is in length² and broadcasts with the image. The derivative is a second solve, so
    its memory does not grow with the `iterations`, and it is as exact as the solves have converged.
    """
    p = checks.ending_in(projections, projector.geometry.projection_shape, "projections")
    weight, prior = checks.as_tensor(weight, "weight").to(p), checks.as_tensor(prior, "prior").to(p)
    if weight.ndim == 1:
        raise ValueError(
            "a weight per sample needs an axis of 1 for each of the image's, as in (batch, 1, 1)"
        )
    A = projector.bind(p, coefficients)
    target, shape = A.T(p) + weight * prior, A.kernel.domain
    batch = target.shape[: -len(shape)]

    def each(values: Tensor, own: Sequence[int]) -> Tensor:
        return values.expand(*batch, *own).reshape(math.prod(batch), *own)

    operands = [each(weight, shape), each(A.lengths, A.lengths.shape)]
    operands += [each(part, part.shape[len(A.batch) :]) for part in A.parameters]
    limits = checks.count(iterations, "iterations"), checks.not_negative(tolerance, "tolerance")
    # The compiler would unroll the iterations, and drop the rule for forward mode.
    solve = torch.compiler.disable(_Solve.apply) if torch.compiler.is_compiling() else _Solve.apply
    return solve(A.kernel, limits, each(target, shape), *operands).view_as(target)


def _normal(kernel: March, x: Tensor, weight: Tensor, lengths: Tensor, *parameters: Tensor) -> Tensor:
    A = Projection(kernel, parameters, lengths)
    return A.T(A(x)) + weight * x


def _plain_normal(kernel: March, x: Tensor, weight: Tensor, lengths: Tensor, *parameters: Tensor) -> Tensor:
    """The same in plain torch, since forward mode cannot be nested through the kernels."""
    plain = reference.Runner(kernel)
    return plain.transpose(plain.apply(x, *parameters) * lengths.square(), *parameters) + weight * x


class _Solve(Batched):
    """x = N⁻¹ target, for a symmetric N(x, *operands). Then dx = N⁻¹ (d target − dN x)."""

    @staticmethod
    def forward(kernel: March, limits: tuple[int, float], *tensors: Tensor) -> Tensor:
        target, weight, *rest = tensors
        checks.finite(target, "the projections and the prior")
        if (weight < 0).any():
            raise ValueError(f"weight must not be negative, but goes down to {float(weight.min()):g}")
        return conjugate_gradients(
            lambda x: _normal(kernel, x, weight, *rest),
            target,
            lambda residual: residual,
            *limits,
            batched=True,
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        Batched.setup_context(ctx, (*inputs[:2], output, *inputs[3:]), output)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        x, *operands = ctx.saved_tensors
        by_target = _Solve.apply(*ctx.settings, cotangent, *operands)
        if not any(ctx.needs_input_grad[3:]):
            return None, None, by_target, *[None] * len(operands)
        return (
            None,
            None,
            by_target,
            *reference.backward(partial(_normal, ctx.settings[0], x), operands, -by_target),
        )

    @staticmethod
    def jvp(ctx: Any, _kernel: None, _limits: None, by_target: Tensor, *changes: Tensor) -> Tensor:
        x, *operands = ctx.saved_tensors
        by_operands = reference.forward(partial(_plain_normal, ctx.settings[0], x), operands, changes)
        return _Solve.apply(*ctx.settings, by_target - by_operands, *operands)
