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
    """A motion at the views of one scan, with a start and a prior for its coefficients.

    Coefficients are flat here: (law, parameter). At view v the motion has the parameters
    `laws[v] @ coefficients`.
    """

    laws: Tensor
    """(view, law): the value of each law of time at each view."""
    deform: Deform
    """Makes a deformation from laws, their coefficients, and the indices of their views in the whole scan."""
    motion: Callable[[Tensor], Motion]
    """Makes a new motion from coefficients."""
    start: Tensor
    """(law, parameter): the coefficients that a fit starts from."""
    prior: Smoothness
    """The prior on the departure from `start`, at each law's largest amplitude."""
    stiffness: Tensor | float = 1.0
    """(law, parameter): by how much to narrow the prior of each coefficient, where the prior is diagonal."""
    views: Tensor | None = None
    """The indices of the model's views in the whole scan, or None if it has them all."""

    @classmethod
    def of(cls, motion: Motion, scan: Scan, smoothness: float = 1.0) -> "Model":
        """The model that starts from the motion's coefficients. `smoothness` scales the prior on bending."""
        require_compatible(motion, scan.geometry)
        start = motion.coefficients.detach().flatten(1).cpu().double().clone()
        prior = Smoothness.of(motion.basis, motion.grid, smoothness)
        laws = motion.law(scan.times).detach()
        return cls(laws, partial(_deformation, motion), partial(_motion, motion), start, prior)

    def __getitem__(self, views: Tensor) -> "Model":
        """The model for some of its views."""
        return replace(self, laws=self.laws[views], views=self._views()[views])

    def deformation(self, laws: Tensor, coefficients: Tensor) -> Deformation:
        """The deformation at the model's views, for any `laws` (view, law) and their coefficients."""
        return self.deform(laws, coefficients, self._views())

    def _views(self) -> Tensor:
        return torch.arange(len(self.laws)) if self.views is None else self.views

    def travel(self, change: Tensor) -> float:
        """About how far a change of the coefficients moves the sample: the root mean square, as a length."""
        distances = self.laws @ change * self.prior.levers
        return float(distances.square().mean().sqrt())

    def operator(self, rays: Rays, coefficients: Tensor, like: Tensor) -> Projection:
        """The projection along `rays` through the motion, for images such as `like`."""
        return rays.through(self.deformation(self.laws, coefficients), like)

    def precision(self, change: Tensor) -> Tensor:
        """Multiplies a change of the coefficients by the prior's precision matrix."""
        return self.prior(change) * self.amplitudes().square()

    def amplitudes(self) -> Tensor:
        """Each law's largest absolute value (law, 1), times the `stiffness`.

        A law that is zero throughout the scan counts as 1, so that the prior still holds it.
        """
        largest = self.laws.abs().amax(0)[:, None]
        return largest.where(largest > 0, 1) * self.stiffness


def _deformation(motion: Motion, laws: Tensor, coefficients: Tensor, _views: Tensor) -> Deformation:
    return motion.deformation(laws, coefficients.unflatten(-1, motion.coefficients.shape[1:]))


def _motion(motion: Motion, coefficients: Tensor) -> Motion:
    return motion.with_coefficients(coefficients.reshape(motion.coefficients.shape).to(motion.coefficients))
