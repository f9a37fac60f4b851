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
    """Finds the image f that minimises ‖A f − projections‖² + weight · ‖f − prior‖², by conjugate gradients.

    The image is differentiable in the projections, the motion or its `coefficients`, the geometry, the
    `prior` and the `weight`. The derivative is a second solve, so its memory does not grow with the
    `iterations`, and it is as exact as the two solves have converged.

    Args:
        projector: The operator A, with its geometry and any motion.
        projections: Of shape (*batch, views, *detector).
        coefficients: Stand in for the coefficients of the projector's motion. They may have batch axes.
        weight: The weight of the prior, in length², and not negative. It broadcasts with the image, so one
            weight per sample has a shape such as (batch, 1, 1).
        prior: The image towards which the solution is drawn, in the image's units. It broadcasts likewise.
        iterations: The largest number of steps in each solve.
        tolerance: A solve stops once the residual of its normal equations has shrunk by this factor.

    Returns:
        The image, of shape (*batch, *grid.shape), in the projections' units per length.

    Raises:
        ValueError: If the projections do not end in the geometry's shape, if they or the prior are not
            finite, or if `weight` is negative or has exactly one axis.
    """
    projections = checks.ending_in(projections, projector.geometry.projection_shape, "projections")
    weight = checks.as_tensor(weight, "weight").to(projections)
    prior = checks.as_tensor(prior, "prior").to(projections)
    if weight.ndim == 1:
        raise ValueError(
            "a weight per sample needs an axis of 1 for each of the image's, as in (batch, 1, 1)"
        )
    A = projector.bind(projections, coefficients)
    target = A.T(projections) + weight * prior
    image_shape = A.kernel.domain
    batch_shape = target.shape[: -len(image_shape)]

    def per_sample(values: Tensor, item_shape: Sequence[int]) -> Tensor:
        """Broadcasts to the whole batch, and flattens the batch to one axis."""
        return values.expand(*batch_shape, *item_shape).reshape(math.prod(batch_shape), *item_shape)

    operands = [per_sample(weight, image_shape), per_sample(A.lengths, A.lengths.shape)]
    operands += [per_sample(parameter, parameter.shape[len(A.batch) :]) for parameter in A.parameters]
    iterations = checks.count(iterations, "iterations")
    tolerance = checks.not_negative(tolerance, "tolerance")

    # The compiler would unroll the iterations, and drop the rule for forward mode.
    solve = torch.compiler.disable(_Solve.apply) if torch.compiler.is_compiling() else _Solve.apply
    images = solve(A.kernel, (iterations, tolerance), per_sample(target, image_shape), *operands)
    return images.view_as(target)


def _normal(kernel: March, image: Tensor, weight: Tensor, lengths: Tensor, *parameters: Tensor) -> Tensor:
    """Applies the matrix of the normal equations, N = AᵀA + weight."""
    A = Projection(kernel, parameters, lengths)
    return A.T(A(image)) + weight * image


def _plain_normal(
    kernel: March, image: Tensor, weight: Tensor, lengths: Tensor, *parameters: Tensor
) -> Tensor:
    """`_normal` in plain torch, since forward mode cannot be nested through the kernels."""
    plain = reference.Runner(kernel)
    weighted_projections = plain.apply(image, *parameters) * lengths.square()
    return plain.transpose(weighted_projections, *parameters) + weight * image


class _Solve(Batched):
    """Solves N x = target, where the symmetric matrix N depends on the operands of `_normal`.

    The inputs are the kernel, the limits (iterations, tolerance), the target and then the operands.
    Both modes of differentiation follow from dx = N⁻¹ (d target − dN x).
    """

    @staticmethod
    def forward(kernel: March, limits: tuple[int, float], *tensors: Tensor) -> Tensor:
        target, weight, *other_operands = tensors
        iterations, tolerance = limits
        checks.finite(target, "the projections and the prior")
        if (weight < 0).any():
            raise ValueError(f"weight must not be negative, but goes down to {float(weight.min()):g}")
        return conjugate_gradients(
            lambda image: _normal(kernel, image, weight, *other_operands),
            target,
            precondition=lambda residual: residual,
            iterations=iterations,
            tolerance=tolerance,
            batched=True,
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        # The derivatives need the solution and not the target, so it is saved in the target's place.
        kernel, limits, _target, *operands = inputs
        Batched.setup_context(ctx, (kernel, limits, output, *operands), output)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        kernel, limits = ctx.settings
        solution, *operands = ctx.saved_tensors
        by_target = _Solve.apply(kernel, limits, cotangent, *operands)
        operands_need_gradients = any(ctx.needs_input_grad[-len(operands) :])
        if not operands_need_gradients:
            return None, None, by_target, *[None] * len(operands)
        by_operands = reference.backward(partial(_normal, kernel, solution), operands, -by_target)
        return None, None, by_target, *by_operands

    @staticmethod
    def jvp(ctx: Any, _kernel: None, _limits: None, target_change: Tensor, *changes: Tensor) -> Tensor:
        kernel, limits = ctx.settings
        solution, *operands = ctx.saved_tensors
        product_change = reference.forward(partial(_plain_normal, kernel, solution), operands, changes)
        return _Solve.apply(kernel, limits, target_change - product_change, *operands)
