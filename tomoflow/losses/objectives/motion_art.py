"""The joint objective of an image and its motion of Jailin and Roux (2018)."""

from collections.abc import Mapping

from torch import Tensor

from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.losses.data import DataTerm
from tomoflow.losses.model import Model
from tomoflow.losses.objectives.base import MotionObjective
from tomoflow.losses.objectives.terms import Terms, Views, picked
from tomoflow.losses.scanner import ScannerFaults
from tomoflow.losses.variation import total_variation
from tomoflow.motion import Motion
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


class MotionART(MotionObjective):
    """data(G A(c) f, G p) + `image_weight` · TV(f) + priors on the motion. The defaults give the paper's.

    The module's parameters are the coefficients c of `motion`. `data` is `L2()` unless given, `weights`
    broadcast to the projections, and G blurs those by `blur` pixels. TV is rounded off below gradients
    of `softness`. `priors` holds a weight for any of 'bending', 'elasticity', 'folding' and 'temporal'.
    `motion_weight`, best the variance of the noise, weighs the weak Gaussian prior that `joint` puts on
    the departure of c from its start. The faults of a `scanner` are added to the prediction, and their
    parameters join the module's. `scanner_weight`, again best the variance of the noise, weighs their prior.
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
        scanner: ScannerFaults | None = None,
        scanner_weight: float = 0.0,
    ) -> None:
        super().__init__(scan, motion, data, weights, blur, priors)
        self.image_weight = checks.not_negative(image_weight, "image_weight")
        self.softness = checks.not_negative(softness, "softness")
        self.motion_weight = checks.not_negative(motion_weight, "motion_weight")
        self.scanner = scanner
        self.scanner_weight = checks.not_negative(scanner_weight, "scanner_weight")

    def forward(self, image: Array, coefficients: Array | None = None, *, views: Views = None) -> Terms:
        """The terms at the motion's coefficients, or at others. `views` picks a mini-batch."""
        return self.terms(
            checks.ending_in(image, self.scan.grid.shape, "image"), self.flattened(coefficients), views
        )

    def terms(self, f: Tensor, c: Tensor, views: Views = None, predicted: Tensor | None = None) -> Terms:
        """For flat coefficients, and for a loop that may already hold their `marched` projections."""
        if predicted is None:
            predicted = self.marched(f, c, views)
        if self.scanner is not None:
            added = picked(self.scan.masked(self.scanner()), views)
            predicted = predicted + along(added.to(predicted), self.blurs)
        terms = Terms(data=self.misfit(predicted, views))
        if self.scanner is not None and self.scanner_weight:
            terms["scanner"] = self.scanner_weight * self.scanner.prior().to(f)
        if self.image_weight:
            variation = total_variation(f, self.scan.grid, softness=self.softness)
            terms["image_variation"] = self.image_weight * variation
        if self.motion_weight:
            departure = c.cpu().double() - self.model.start
            energy = (departure * self.model.precision(departure)).sum() / 2
            terms["motion"] = (self.motion_weight * energy).to(f)
        return Terms(terms | self.motion_terms(c))
