"""The derivative J of the projections by a motion's coefficients, which are (law, parameter)."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.losses.model import Model
from tomoflow.operators.projection import Rays

MAX_STORED = 40  # Sensitivities that are worth storing; each takes the memory of the projections.
MAX_COUPLED = 1500  # Coefficients whose normal matrix is worth factoring whole.
PROBES = 6  # Draws of white noise that estimate the diagonal of JᵀJ.
VALUES_AT_ONCE = 2**18  # Of the sensitivities, that are taken to float64 together.
RIDGE = 1e-9  # Added to a normal matrix with a diagonal of ones, before it is factored.


class Derivative(Protocol):
    """J, from a change of the coefficients to the change of the projections."""

    def __call__(self, change: Tensor) -> Tensor:
        """J times a change of the coefficients."""

    def T(self, projections: Tensor) -> Tensor:
        """Jᵀ times projections."""

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        """An approximation to the inverse of JᵀJ + prior_weight · precision, or a `root` R of it, as R Rᵀ."""


class Held:
    """The `Derivative` by a motion that may not change: zero."""

    def __init__(self, coefficients: Tensor) -> None:
        self.zero = torch.zeros_like(coefficients)

    def __call__(self, change: Tensor) -> Tensor:
        return torch.zeros(())

    def T(self, projections: Tensor) -> Tensor:
        return self.zero

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        return torch.zeros_like


class Implicit:
    """A `Derivative` through the projector's derivative kernels. `laws` replace the model's own."""

    def __init__(
        self, model: Model, rays: Rays, image: Tensor, coefficients: Tensor, laws: Tensor | None = None
    ) -> None:
        law_values = model.laws if laws is None else laws

        def kernel_parameters(coefficients: Tensor) -> tuple[Tensor, ...]:
            return rays.march(model.deformation(law_values, coefficients), image)[1]

        self.model = model
        self.image = image
        self.rays = rays
        self.operator = rays.through(model.deformation(law_values, coefficients), image)
        # `_pull` takes a gradient from the kernel's parameters to the coefficients. It is linear, so its
        # own transpose, `_push`, takes a change the other way.
        parameters, self._pull = torch.func.vjp(kernel_parameters, coefficients)[:2]
        self._push = torch.func.vjp(self._pull, parameters)[1]

    def __call__(self, change: Tensor) -> Tensor:
        parameter_changes = self._push((change,))[0]
        return self.operator.push(self.image, parameter_changes)

    def T(self, projections: Tensor) -> Tensor:
        by_parameters = self.operator.pull(self.image, projections)
        return self.rays.share.summed(self._pull(by_parameters)[0])

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        """Uses the diagonal alone. That of JᵀJ is the mean square of Jᵀ times white noise."""
        generator = torch.Generator().manual_seed(0)
        shape = self.rays.geometry.projection_shape
        noises = (torch.randn(shape, generator=generator)[self.rays.share.own] for _ in range(PROBES))
        of_data = sum(self.T(noise.to(self.image)).square() for noise in noises) / PROBES
        of_prior = prior_weight * self.model.prior.typical() * self.model.amplitudes().square()
        diagonal = of_data + of_prior
        divisor = diagonal.sqrt() if root else diagonal
        return lambda gradient: gradient / divisor


class Explicit:
    """A `Derivative` from the projected sensitivities of Jailin and Roux (2018), equation 12.

    One sensitivity is stored for each spatial parameter, and all laws share it.
    """

    def __init__(self, model: Model, rays: Rays, image: Tensor, coefficients: Tensor) -> None:
        # One more law, constant in time, moves a parameter in all views at once.
        extended_laws = pad(model.laws, (0, 1), value=1)
        extended_coefficients = pad(coefficients, (0, 0, 0, 1))
        derivative = Implicit(model, rays, image, extended_coefficients, extended_laws)

        self.model = model
        self.share = rays.share
        self.shape = derivative.operator.kernel.codomain
        """Of the projections."""
        parameters = coefficients.shape[1]
        pixels = torch.Size(self.shape[1:]).numel()
        self.sensitivities = image.new_empty(self.shape[0], parameters, pixels)
        """(view, parameter, pixel)."""
        for parameter in range(parameters):
            change = torch.zeros_like(extended_coefficients)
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
        law_products = laws[:, :, None] * laws[:, None]
        normal = torch.einsum("vkl,vij->kilj", law_products, self._gram_matrices())
        return normal.flatten(2).flatten(0, 1)

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        """Inverts each of `_normal_blocks` by Cholesky's method, with its diagonal scaled to ones."""
        blocks = self._normal_blocks(prior_weight)
        scale = blocks.diagonal(dim1=1, dim2=2).rsqrt()
        identity = torch.eye(blocks.shape[1], dtype=torch.float64)
        factor = torch.linalg.cholesky(blocks * scale[:, :, None] * scale[:, None] + RIDGE * identity)
        inverse_root = scale[:, :, None] * torch.linalg.solve_triangular(factor.mT, identity, upper=True)
        matrices = inverse_root if root else inverse_root @ inverse_root.mT
        return lambda gradient: (matrices @ gradient.reshape(len(matrices), -1, 1)).reshape(gradient.shape)

    def _normal_blocks(self, prior_weight: float) -> Tensor:
        """JᵀJ with the prior: whole if laws overlap in time and it is small, or else a block for each law."""
        model = self.model
        identity = torch.eye(model.start.shape[1], dtype=torch.float64)
        priors = prior_weight * model.prior(identity) * model.amplitudes().square()[..., None]
        laws_per_view = (model.laws != 0).sum(1)
        if model.start.numel() <= MAX_COUPLED and laws_per_view.max() > 1:
            return (self.normal() + torch.block_diag(*priors))[None]
        return torch.einsum("vk,vij->kij", model.laws.square(), self._gram_matrices()) + priors

    def _gram_matrices(self) -> Tensor:
        """(view, parameter, parameter): the inner products of each view's sensitivities, in float64."""
        views_at_once = max(VALUES_AT_ONCE // self.sensitivities.shape[1:].numel(), 1)
        parts = (part.double() for part in self.sensitivities.split(views_at_once))
        return self.share.everywhere(torch.cat([part @ part.mT for part in parts]).cpu())
