"""A motion as the unknown of a fit, and the projections' derivative by it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.losses.smoothness import Smoothness
from tomoflow.motion import Motion, bases, laws
from tomoflow.motion.deformation import Deformation
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.projector import require_compatible
from tomoflow.scan import Scan

MOST_STORED = 40  # Sensitivities that are worth storing; each takes the memory of the projections.
MOST_COUPLED = 1500  # Coefficients whose normal matrix is worth factoring whole.
PROBES = 6


def default_motion(scan: Scan) -> Motion:
    """A smooth deformation that grows evenly from the scan's start to its end."""
    nodes = [5 if size >= 16 else 1 for size in scan.grid.shape]
    first, last = float(scan.times.min()), float(scan.times.max())
    if first == last:
        raise ValueError(
            f"all views have the time {first:g}, so they show no motion; give each view its own time"
        )
    return Motion(scan.grid, bases.BSpline(nodes), laws.Linear(first))


@dataclass(frozen=True)
class Model:
    """At view v the motion has the parameters `laws[v] @ coefficients`; coefficients are (law, parameter)."""

    laws: Tensor
    deformation: Callable[[Tensor, Tensor], Deformation]
    """Of any laws and their coefficients."""
    start: Tensor
    prior: Smoothness
    """On the departure from `start`, at each law's largest amplitude."""
    stiffness: Tensor | float = 1.0
    """(law, parameter): by how much to narrow the prior of each coefficient, where the prior is diagonal."""

    @classmethod
    def of(cls, motion: Motion, scan: Scan, smoothness: float = 1.0) -> "Model":
        def deformation(laws: Tensor, coefficients: Tensor) -> Deformation:
            return motion.deformation(laws, coefficients.unflatten(1, motion.coefficients.shape[1:]))

        require_compatible(motion, scan.geometry)
        start = motion.coefficients.detach().flatten(1).cpu().double()
        prior = Smoothness.of(motion.basis, motion.grid, smoothness)
        return cls(motion.law(scan.times).detach(), deformation, start, prior)

    @staticmethod
    def motion_of(motion: Motion, coefficients: Tensor) -> Motion:
        """A copy of the motion that the model was made of, with fitted coefficients."""
        return motion.with_coefficients(
            coefficients.reshape(motion.coefficients.shape).to(motion.coefficients)
        )

    def travel(self, change: Tensor) -> float:
        """About how far a change of the coefficients moves the sample: the root mean square, as a length."""
        return float((self.laws @ change * self.prior.levers).square().mean().sqrt())

    def operator(self, rays: Rays, coefficients: Tensor, like: Tensor) -> Projection:
        return rays.through(self.deformation(self.laws, coefficients), like)

    def precision(self, change: Tensor) -> Tensor:
        return self.prior(change) * self.amplitudes().square()

    def amplitudes(self) -> Tensor:
        """(law, 1). A law that the scan never excites counts as 1, so that the prior still holds it."""
        largest = self.laws.abs().amax(0)[:, None]
        return largest.where(largest > 0, 1) * self.stiffness


class Derivative(Protocol):
    """J, from a change of the coefficients to the change of the projections."""

    def __call__(self, change: Tensor) -> Tensor: ...

    def T(self, projections: Tensor) -> Tensor: ...

    def inverse_normal(self, prior_weight: float) -> Callable[[Tensor], Tensor]:
        """An approximation to the inverse of JᵀJ + prior_weight · precision."""


class Implicit:
    """J through the projector's derivative kernels."""

    def __init__(
        self, model: Model, rays: Rays, image: Tensor, coefficients: Tensor, laws: Tensor | None = None
    ) -> None:
        def parameters(coefficients: Tensor) -> tuple[Tensor, ...]:
            return rays.march(model.deformation(weights, coefficients), image)[1]

        weights = model.laws if laws is None else laws
        self.model, self.image = model, image
        self.operator = rays.through(model.deformation(weights, coefficients), image)
        values, self._pull = torch.func.vjp(parameters, coefficients)[:2]
        self._push = torch.func.vjp(self._pull, values)[1]

    def __call__(self, change: Tensor) -> Tensor:
        return self.operator.push(self.image, self._push((change,))[0])

    def T(self, projections: Tensor) -> Tensor:
        return self._pull(self.operator.pull(self.image, projections))[0]

    def inverse_normal(self, prior_weight: float) -> Callable[[Tensor], Tensor]:
        # The mean square of Jᵀ of white noise is the diagonal of JᵀJ.
        generator = torch.Generator().manual_seed(0)
        noises = (torch.randn(self.operator.kernel.codomain, generator=generator) for _ in range(PROBES))
        diagonal = sum(self.T(noise.to(self.image)).square() for noise in noises) / PROBES
        diagonal = diagonal + prior_weight * self.model.prior.typical() * self.model.amplitudes().square()
        return lambda gradient: gradient / diagonal


class Explicit:
    """J as the projected sensitivities of Jailin and Roux (2018), equation 12: one per spatial parameter."""

    def __init__(self, model: Model, rays: Rays, image: Tensor, coefficients: Tensor) -> None:
        # One more law, constant in time, moves a parameter in all views at once.
        extended = pad(coefficients, (0, 0, 0, 1))
        derivative = Implicit(model, rays, image, extended, pad(model.laws, (0, 1), value=1))
        self.model, self.shape = model, derivative.operator.kernel.codomain
        self.sensitivities = image.new_empty(
            self.shape[0], extended.shape[1], torch.Size(self.shape[1:]).numel()
        )
        for parameter in range(extended.shape[1]):
            change = torch.zeros_like(extended)
            change[-1, parameter] = 1
            self.sensitivities[:, parameter] = derivative(change).flatten(1)

    def __call__(self, change: Tensor) -> Tensor:
        per_view = (self.model.laws @ change).to(self.sensitivities)
        return (per_view[:, None] @ self.sensitivities).reshape(self.shape)

    def T(self, projections: Tensor) -> Tensor:
        return (
            self.model.laws.T
            @ (self.sensitivities @ projections.flatten(1)[..., None])[..., 0].cpu().double()
        )

    def normal(self) -> Tensor:
        """JᵀJ, (law · parameter, law · parameter)."""
        laws = self.model.laws
        return (
            torch.einsum("vkl,vij->kilj", laws[:, :, None] * laws[:, None], self._grams())
            .flatten(2)
            .flatten(0, 1)
        )

    def inverse_normal(self, prior_weight: float) -> Callable[[Tensor], Tensor]:
        model = self.model
        identity = torch.eye(model.start.shape[1], dtype=torch.float64)
        priors = prior_weight * model.prior(identity) * model.amplitudes().square()[..., None]
        if model.start.numel() <= MOST_COUPLED and (model.laws != 0).sum(1).max() > 1:
            blocks = (self.normal() + torch.block_diag(*priors))[None]
        else:
            blocks = torch.einsum("vk,vij->kij", model.laws.square(), self._grams()) + priors
        scale = blocks.diagonal(dim1=1, dim2=2).rsqrt()
        scale = scale[:, :, None] * scale[:, None]
        inverse = torch.linalg.inv(blocks * scale + 1e-9 * torch.eye(blocks.shape[1])) * scale
        return lambda gradient: (inverse @ gradient.reshape(len(inverse), -1, 1)).reshape(gradient.shape)

    def _grams(self) -> Tensor:
        return torch.stack([view.double() @ view.double().T for view in self.sensitivities]).cpu()
