"""The objective of deforming a known template until its projections match a scan."""

from collections.abc import Mapping

import torch
from torch import Tensor

from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.losses.data import DataTerm
from tomoflow.losses.objectives.base import MotionObjective
from tomoflow.losses.objectives.terms import Terms, Views
from tomoflow.motion import Motion, bases
from tomoflow.operators import Warp
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


class ElasticMatching(MotionObjective):
    """data(G A(c) template, G p) + priors on the motion, over its coefficients c.

    The keywords are those of `MotionART`. With `fit_scale`, the template's intensity is the one that fits
    best in least squares. Where all views see one state under a gridded basis, the template is warped once
    by cubic interpolation, which is sharper than projecting through the motion.
    """

    template: Tensor

    def __init__(
        self,
        scan: Scan,
        template: Array,
        motion: Motion,
        *,
        data: DataTerm | None = None,
        weights: Array = 1.0,
        blur: float = 0.0,
        fit_scale: bool = False,
        priors: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(scan, motion, data, weights, blur, priors)
        self.register_buffer("template", checks.shaped(template, scan.grid.shape, "template"), False)
        laws, self.fit_scale = self.model.laws, fit_scale
        gridded, one_state = isinstance(motion.basis, bases.Gridded), bool((laws == laws[0]).all())
        self.snapshot = gridded and one_state and not motion.conserve_mass

    def forward(self, coefficients: Array | None = None, *, views: Views = None) -> Terms:
        """The terms at the motion's coefficients, or at others. `views` picks a mini-batch."""
        c = self.flattened(coefficients)
        return self.terms(c, self.predicted(c, views), views)

    def predicted(self, c: Tensor, views: Views = None) -> Tensor:
        """The blurred projections for flat coefficients, before any scale."""
        if not self.snapshot:
            return self.marched(self.template, c, views)
        grid, A = self.scan.grid, self.rays.through(None, self.template)
        c = c.unflatten(-1, self.motion.coefficients.shape[1:]).to(self.template)
        u = self.motion.displacement(self.scan.times[0], grid, coefficients=c)
        warped = Warp(grid, interpolation="cubic")(self.template, u)
        return along((A if views is None else A[views])(warped), self.blurs)

    def terms(self, c: Tensor, predicted: Tensor, views: Views = None) -> Terms:
        if self.fit_scale:
            measured, weights = self.compared(predicted, views)
            axes = tuple(range(-measured.ndim, 0))
            sums = torch.stack(
                [(weights * predicted * p).sum(axes, keepdim=True) for p in (measured, predicted)]
            )
            product, power = self.scan.share.replicated(self.scan.share.summed(sums))[0]
            predicted = predicted * (product / power.where(power > 0, 1))
        return Terms(data=self.misfit(predicted, views), **self.motion_terms(c))
