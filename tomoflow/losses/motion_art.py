"""The joint objective of an image and its motion of Jailin and Roux (2018)."""

from collections.abc import Mapping

from torch import Tensor

from tomoflow import checks
from tomoflow.checks import Array
from tomoflow.losses.data import DataTerm
from tomoflow.losses.model import Model
from tomoflow.losses.objective import MotionObjective
from tomoflow.losses.terms import Terms, Views
from tomoflow.losses.variation import total_variation
from tomoflow.motion import Motion
from tomoflow.scan import Scan


class MotionART(MotionObjective):
    """data(G A(c) f, G p) + `image_weight` · TV(f) + priors on the motion. The defaults give the paper's.

    The module's parameters are the coefficients c of `motion`. `data` is `L2()` unless given, `weights`
    broadcast to the projections, and G blurs those by `blur` pixels. TV is rounded off below gradients
    of `softness`. `priors` holds a weight for any of 'bending', 'elasticity', 'folding' and 'temporal'.
    `motion_weight`, best the variance of the noise, weighs the weak Gaussian prior that `joint` puts on
    the departure of c from its start.
    """

    def __init__(
        self,
        scan: Scan,
        motion: Motion | Model,
        *,
        data: DataTerm | None = None,
        weights: Array = 1.0,
        blur: float = 0.0,
        image_weight: float = 0.0,
        softness: float = 0.0,
        motion_weight: float = 0.0,
        priors: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(scan, motion, data, weights, blur, priors)
        self.image_weight = checks.not_negative(image_weight, "image_weight")
        self.softness = checks.not_negative(softness, "softness")
        self.motion_weight = checks.not_negative(motion_weight, "motion_weight")

    def forward(self, image: Array, coefficients: Array | None = None, *, views: Views = None) -> Terms:
        """The terms at the motion's coefficients, or at others. `views` picks a mini-batch."""
        return self.terms(
            checks.ending_in(image, self.scan.grid.shape, "image"), self.flattened(coefficients), views
        )

    def terms(self, f: Tensor, c: Tensor, views: Views = None, predicted: Tensor | None = None) -> Terms:
        """For flat coefficients, and for a loop that may already hold their `marched` projections."""
        terms = Terms(data=self.misfit(self.marched(f, c, views) if predicted is None else predicted, views))
        if self.image_weight:
            variation = total_variation(f, self.scan.grid, softness=self.softness)
            terms["image_variation"] = self.image_weight * variation
        if self.motion_weight:
            departure = c.cpu().double() - self.model.start
            energy = (departure * self.model.precision(departure)).sum() / 2
            terms["motion"] = (self.motion_weight * energy).to(f)
        return Terms(terms | self.motion_terms(c))
