"""The derivative of the projections by a motion's coefficients."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.losses.model import Model
from tomoflow.operators.projection import Rays

MOST_STORED = 40  # Sensitivities that are worth storing; each takes the memory of the projections.
MOST_COUPLED = 1500  # Coefficients whose normal matrix is worth factoring whole.
PROBES = 6
GRAM_VALUES = 2**18  # Of the sensitivities, that are taken to float64 at once.


class Derivative(Protocol):
    """J, from a change of the coefficients to the change of the projections."""

    def __call__(self, change: Tensor) -> Tensor: ...

    def T(self, projections: Tensor) -> Tensor: ...

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        """An approximation to the inverse of JᵀJ + prior_weight · precision, or a `root` R of it, as R Rᵀ."""


class Implicit:
    """J through the projector's derivative kernels."""

    def __init__(
        self, model: Model, rays: Rays, image: Tensor, coefficients: Tensor, laws: Tensor | None = None
    ) -> None:
        def parameters(coefficients: Tensor) -> tuple[Tensor, ...]:
            return rays.march(model.deformation(weights, coefficients), image)[1]

        weights = model.laws if laws is None else laws
        self.model, self.image, self.rays = model, image, rays
        self.operator = rays.through(model.deformation(weights, coefficients), image)
        values, self._pull = torch.func.vjp(parameters, coefficients)[:2]
        self._push = torch.func.vjp(self._pull, values)[1]

    def __call__(self, change: Tensor) -> Tensor:
        return self.operator.push(self.image, self._push((change,))[0])

    def T(self, projections: Tensor) -> Tensor:
        return self.rays.share.summed(self._pull(self.operator.pull(self.image, projections))[0])

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        # The mean square of Jᵀ of white noise is the diagonal of JᵀJ.
        generator = torch.Generator().manual_seed(0)
        shape, own = self.rays.geometry.projection_shape, self.rays.share.own
        noises = (torch.randn(shape, generator=generator)[own] for _ in range(PROBES))
        diagonal = sum(self.T(noise.to(self.image)).square() for noise in noises) / PROBES
        diagonal = diagonal + prior_weight * self.model.prior.typical() * self.model.amplitudes().square()
        return lambda gradient: gradient / (diagonal.sqrt() if root else diagonal)


class Explicit:
    """J as the projected sensitivities of Jailin and Roux (2018), equation 12: one per spatial parameter."""

    def __init__(self, model: Model, rays: Rays, image: Tensor, coefficients: Tensor) -> None:
        # One more law, constant in time, moves a parameter in all views at once.
        extended = pad(coefficients, (0, 0, 0, 1))
        derivative = Implicit(model, rays, image, extended, pad(model.laws, (0, 1), value=1))
        self.model, self.shape, self.share = model, derivative.operator.kernel.codomain, rays.share
        self.sensitivities = image.new_empty(
            self.shape[0], extended.shape[1], torch.Size(self.shape[1:]).numel()
        )
        for parameter in range(extended.shape[1]):
            change = torch.zeros_like(extended)
            change[-1, parameter] = 1
            self.sensitivities[:, parameter] = derivative(change).flatten(1)

    def __call__(self, change: Tensor) -> Tensor:
        per_view = (self.model.laws[self.share.own] @ change).to(self.sensitivities)
        return (per_view[:, None] @ self.sensitivities).reshape(self.shape)

    def T(self, projections: Tensor) -> Tensor:
        per_view = (self.sensitivities @ projections.flatten(1)[..., None])[..., 0].cpu().double()
        return self.share.summed(self.model.laws[self.share.own].T @ per_view)

    def normal(self) -> Tensor:
        """JᵀJ, (law · parameter, law · parameter)."""
        laws = self.model.laws
        return (
            torch.einsum("vkl,vij->kilj", laws[:, :, None] * laws[:, None], self._grams())
            .flatten(2)
            .flatten(0, 1)
        )

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        model = self.model
        identity = torch.eye(model.start.shape[1], dtype=torch.float64)
        priors = prior_weight * model.prior(identity) * model.amplitudes().square()[..., None]
        if model.start.numel() <= MOST_COUPLED and (model.laws != 0).sum(1).max() > 1:
            blocks = (self.normal() + torch.block_diag(*priors))[None]
        else:
            blocks = torch.einsum("vk,vij->kij", model.laws.square(), self._grams()) + priors
        scale = blocks.diagonal(dim1=1, dim2=2).rsqrt()
        identity = torch.eye(blocks.shape[1], dtype=torch.float64)
        factor = torch.linalg.cholesky(blocks * scale[:, :, None] * scale[:, None] + 1e-9 * identity)
        inverse = scale[:, :, None] * torch.linalg.solve_triangular(factor.mT, identity, upper=True)
        inverse = inverse if root else inverse @ inverse.mT
        return lambda gradient: (inverse @ gradient.reshape(len(inverse), -1, 1)).reshape(gradient.shape)

    def _grams(self) -> Tensor:
        parts = self.sensitivities.split(max(GRAM_VALUES // self.sensitivities.shape[1:].numel(), 1))
        return self.share.everywhere(torch.cat([part @ part.mT for part in map(Tensor.double, parts)]).cpu())
