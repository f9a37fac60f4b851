"""A motion as the unknown of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.losses.smoothness import Smoothness
from tomoflow.motion import Motion
from tomoflow.motion.deformation import Deformation
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.projector import require_compatible

Deform = Callable[[Tensor, Tensor, Tensor], Deformation]
LOCKED = 1e5  # A stiffness that lets nothing move.


@dataclass(frozen=True)
class Model:
    """At view v the motion has the parameters `laws[v] @ coefficients`; coefficients are (law, parameter)."""

    laws: Tensor
    deform: Deform
    """Of any laws, their coefficients, and which views of the whole scan the laws are for."""
    motion: Callable[[Tensor], Motion]
    """A new motion, from coefficients."""
    start: Tensor
    prior: Smoothness
    """On the departure from `start`, at each law's largest amplitude."""
    stiffness: Tensor | float = 1.0
    """(law, parameter): by how much to narrow the prior of each coefficient, where the prior is diagonal."""
    views: Tensor | None = None
    """Of the whole scan, where the model is for only some."""

    @classmethod
    def of(cls, motion: Motion, scan: Scan, smoothness: float = 1.0) -> "Model":
        require_compatible(motion, scan.geometry)
        start = motion.coefficients.detach().flatten(1).cpu().double().clone()
        prior, laws = Smoothness.of(motion.basis, motion.grid, smoothness), motion.law(scan.times).detach()
        return cls(laws, partial(_deformation, motion), partial(_motion, motion), start, prior)

    def __getitem__(self, views: Tensor) -> "Model":
        return replace(self, laws=self.laws[views], views=self._views()[views])

    def deformation(self, laws: Tensor, coefficients: Tensor) -> Deformation:
        return self.deform(laws, coefficients, self._views())

    def _views(self) -> Tensor:
        return torch.arange(len(self.laws)) if self.views is None else self.views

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


def _deformation(motion: Motion, laws: Tensor, coefficients: Tensor, _views: Tensor) -> Deformation:
    return motion.deformation(laws, coefficients.unflatten(-1, motion.coefficients.shape[1:]))


def _motion(motion: Motion, coefficients: Tensor) -> Motion:
    return motion.with_coefficients(coefficients.reshape(motion.coefficients.shape).to(motion.coefficients))
