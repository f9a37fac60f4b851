"""What the objectives of an image under a motion share."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor, nn

from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.losses import priors
from tomoflow.losses.bending_matrix import Bending
from tomoflow.losses.data import L2, DataTerm, Pointwise
from tomoflow.losses.model import Model
from tomoflow.losses.objectives.terms import Terms, Views, picked, stand_in
from tomoflow.motion import Motion, bases
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import gaussian
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

PRIORS = ("bending", "elasticity", "folding", "temporal")
JUDGED_SIZE, JUDGED_TIMES = 32, 17  # At most, of the displacement that the priors see.


class MotionObjective(nn.Module):
    """The data term and the priors on the motion, for coefficients (..., law, parameter)."""

    def __init__(
        self,
        scan: Scan,
        motion: Motion | Model,
        data: DataTerm | None,
        weights: Array,
        blur: float,
        prior_weights: Mapping[str, float] | None,
    ) -> None:
        super().__init__()
        self.model = motion if isinstance(motion, Model) else Model.of(motion, scan)
        self.motion = self.model.motion(self.model.start) if isinstance(motion, Model) else motion
        given, blur = _spread(weights, scan), checks.not_negative(blur, "blur")
        # What is masked must not reach its neighbours through the blur.
        valid = scan.mask if given.all() else scan.masked(given > 0)
        self.weights = given if valid is None else given * valid
        self.scan, self.rays, self.data = scan, Rays(scan.geometry, valid, scan.share), data or L2()
        if not isinstance(self.data, Pointwise):
            scan.require_whole("a data term that is no sum over the pixels")
        self.blurs = [gaussian(n, blur).to(scan.projections) for n in scan.geometry.detector] if blur else []
        self.measured = along(scan.projections if valid is None else scan.projections * valid, self.blurs)
        self.priors = {
            checks.one_of(name, PRIORS, "a key of priors"): checks.not_negative(weight, f"the {name} weight")
            for name, weight in (prior_weights or {}).items()
        }

    def flattened(self, coefficients: Array | None) -> Tensor:
        return self.motion.given(coefficients).flatten(1 - self.motion.coefficients.ndim)

    def marched(self, image: Tensor, coefficients: Tensor, views: Views = None) -> Tensor:
        """The blurred projections through the motion."""
        A = self.model.operator(self.rays, coefficients, image)
        return along((A if views is None else A[views])(image), self.blurs)

    def misfit(self, predicted: Tensor, views: Views = None) -> Tensor:
        """Some views stand for all, so the value does not depend on how many they are."""
        measured, weights = self.compared(predicted, views)
        weights = weights * stand_in(self.scan.geometry.views, views)
        samples = predicted.reshape(predicted.shape[: -measured.ndim].numel(), *measured.shape)
        return self.scan.share.summed(
            torch.stack([self.data(one, measured, weights) for one in samples]).sum()
        )

    def compared(self, like: Tensor, views: Views) -> list[Tensor]:
        """The measurements and their weights."""
        return [picked(part, self.scan.share.local(views)).to(like) for part in (self.measured, self.weights)]

    def motion_terms(self, coefficients: Tensor) -> Terms:
        terms, motion = Terms(), self.motion
        if not self.priors:
            return terms
        c = coefficients.unflatten(-1, motion.coefficients.shape[1:])
        if "bending" in self.priors:
            peaks = (coefficients * self.model.amplitudes().to(c)).view_as(c)
            terms["bending"] = 0 * c.sum() if self._bending is None else self._bending.energy(peaks)
        if self.priors.keys() - {"bending"}:
            grid, times = motion.grid.binned(max(max(motion.grid.shape) / JUDGED_SIZE, 1)), self.scan.times
            times = times.detach().unique()
            times = times[torch.linspace(0, len(times) - 1, min(len(times), JUDGED_TIMES)).round().long()]
            u = motion.displacement(times, grid, coefficients=c).movedim(-grid.ndim - 2, 0)
            for name in sorted(self.priors.keys() & {"elasticity", "folding"}):
                terms[name] = getattr(priors, name)(u, grid) / len(times)
            if "temporal" in self.priors:
                batch = coefficients[..., 0, 0].numel()
                terms["temporal"] = batch * priors.temporal(u, times) if len(times) > 1 else 0 * c.sum()
        return Terms({name: self.priors[name] * value for name, value in terms.items()})

    @cached_property
    def _bending(self) -> Bending | None:
        basis = self.motion.basis
        return Bending(basis, self.motion.grid) if isinstance(basis, bases.Gridded) else None


def _spread(weights: Array, scan: Scan) -> Tensor:
    """The weights with an entry for each view that the scan holds."""
    projections = scan.projections
    given = checks.finite(checks.as_tensor(weights, "weights"), "weights").to(projections)
    given = given.reshape(*[1] * (projections.ndim - given.ndim), *given.shape)
    sizes = zip(given.shape, projections.shape, strict=False)
    if given.ndim > projections.ndim or any(n not in (1, size) for n, size in sizes) or (given < 0).any():
        raise ValueError(
            f"weights must not be negative, and must broadcast to the projections' "
            f"{tuple(projections.shape)}, but have shape {tuple(given.shape)} and go down to {given.min():g}"
        )
    return given.expand(len(projections), *given.shape[1:])
