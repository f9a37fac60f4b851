"""Quick fits to a binned scan, which show where its axis is and what kind of motion it holds."""

from dataclasses import replace

from torch import Tensor

from tomoflow.methods import _axis
from tomoflow.methods._fit import Fit, fit, plan
from tomoflow.methods._model import Model, default_motion
from tomoflow.methods.align import jitter_model
from tomoflow.motion import Motion
from tomoflow.result import Callback, History
from tomoflow.scan import Scan

SURVEY_SAMPLES = 4e6  # In one projection of the finest level surveyed.
# More freedom always fits better, so each model must beat the simpler ones by these factors.
HANDICAPS = {"still": 1.0, "deformation": 1.3, "jitter": 1.5}
DECISIVE = 0.8  # A correction of the geometry must bring the residual down to this share.


class Survey:
    def __init__(self, scan: Scan, callback: Callback) -> None:
        self.scan, self.history = scan, History(callback)
        samples = scan.projections.numel() * max(scan.grid.shape[-2:])
        levels = plan(scan, _axis.axis_model(scan))
        self.binning = [f for f in levels if samples / f**scan.grid.ndim <= SURVEY_SAMPLES] or levels[:1]

    def misplaced_axis(self) -> Tensor | None:
        """The axis's offset and tilt, if they explain the scan decisively better than none."""
        model = _axis.axis_model(self.scan)
        binning = plan(self.scan, model)
        found = fit(self.scan, model, binning, self.history, "axis")
        if model.travel(found.coefficients) < 0.1 * min(self.scan.grid.voxel_size):
            return None
        nominal = self._still(self.scan, binning)
        return found.coefficients[0] if found.residual < DECISIVE * nominal.residual else None

    def turns_the_other_way(self) -> bool:
        """Whether the opposite sense of rotation fits better. In parallel beam it only mirrors the image."""
        if self.scan.geometry.beam == "parallel":
            return False
        mirrored = Scan(self.scan.projections.flip(-1), self.scan.geometry, self.scan.times)
        given, other = (self._residual(scan, _axis.axis_model(scan), "sense") for scan in (self.scan, mirrored))
        return other < DECISIVE * given

    def residuals(self, centred: Scan) -> dict[str, float]:
        """What each kind of motion leaves unexplained. `centred` is the scan with its axis corrected."""
        found = {"still": self._still(centred, self.binning).residual}
        if len(self.scan.times.unique()) > 1:
            roomy, _, jitter = jitter_model(self.scan)
            found["jitter"] = self._residual(roomy, jitter, "trying jitter")
        return found

    def deformation(self, centred: Scan, motion: Motion | None) -> tuple[Scan, float]:
        """Which of the two scans a motion explains better, and its residual. A motion can pass for an offset axis."""
        model = Model.of(motion or default_motion(self.scan), self.scan)
        scans = [self.scan] if centred is self.scan else [self.scan, centred]
        return min(((scan, self._residual(scan, model, "trying deformation")) for scan in scans), key=lambda pair: pair[1])

    def _still(self, scan: Scan, binning: list[float]) -> Fit:
        model = _axis.axis_model(scan)
        held = replace(model, start=0 * model.start, prior=replace(model.prior, spreads=1e-9 * model.prior.spreads))
        return fit(scan, held, binning, self.history, "trying no motion")

    def _residual(self, scan: Scan, model: Model, stage: str) -> float:
        return fit(scan, model, self.binning, self.history, stage).residual
