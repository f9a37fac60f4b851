"""Quick fits to a binned scan, which show where its axis is and which way it turns."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import FEWEST_ROWS
from tomoflow.losses.model import Model
from tomoflow.methods.motion_art.axis_model import axis_model
from tomoflow.methods.motion_art.coarse_to_fine import Fit, affordable, fit, plan
from tomoflow.motion import Motion, bases, laws
from tomoflow.result import Callback, History

SURVEY_COST = 5e6  # The largest `cost` of a level on which to compare models.
AXIS_COST = 2e7  # The same for placing the axis.
SURVEY_STEPS = 6  # Gauss-Newton steps on each level of a comparison.
PROBE_NODES = 3  # Along each axis that has voxels enough.
DECISIVE = 0.8  # A correction of the geometry must bring the residual down to this share.
NEGLIGIBLE_TRAVEL = 0.1  # Voxels. An axis that moves the sample less counts as in place.
HOLDING_STIFFNESS = 1e9  # Narrows a prior until nothing can move.


class AxisSurvey:
    """Questions about a scan's geometry. Fits whose residuals are compared use the same levels."""

    def __init__(self, scan: Scan, callback: Callback) -> None:
        self.scan = scan
        self.history = History(callback)
        mesh = bases.Mesh([PROBE_NODES if size >= FEWEST_ROWS else 1 for size in scan.grid.shape])
        self.probe = Model.of(Motion(scan.grid, mesh, laws.Linear(scan.times.min())), scan)
        """A coarse deformation that grows linearly in time, to try where no motion is stated."""
        self.binning = self._levels(self.probe, SURVEY_COST)

    def fit_axis(self) -> Fit:
        """Fits an image and the axis, with no other motion."""
        model = axis_model(self.scan)
        return fit(self.scan, model, self._levels(model, AXIS_COST), self.history, "axis")

    def misplaced_axis(self) -> Tensor | None:
        """The axis's offset and tilt, if they explain the scan decisively better than the nominal axis."""
        model = axis_model(self.scan)
        fitted = self.fit_axis()
        if model.travel(fitted.coefficients) < NEGLIGIBLE_TRAVEL * min(self.scan.grid.voxel_size):
            return None
        held = replace(model, start=0 * model.start, stiffness=HOLDING_STIFFNESS)
        nominal = fit(self.scan, held, self._levels(model, AXIS_COST), self.history, "nominal axis")
        return fitted.coefficients[0] if fitted.residual < DECISIVE * nominal.residual else None

    def turns_the_other_way(self) -> bool:
        """Whether the opposite sense of rotation fits better. In parallel beam it only mirrors the image."""
        scan = self.scan
        if scan.geometry.beam == "parallel":
            return False
        mask = None if scan.mask is None else scan.mask.flip(-1)
        mirrored = Scan(scan.projections.flip(-1), scan.geometry, scan.times, mask=mask, share=scan.share)
        given_residual = self._residual(scan, axis_model(scan), "sense")
        mirrored_residual = self._residual(mirrored, axis_model(mirrored), "sense")
        return mirrored_residual < DECISIVE * given_residual

    def best_for(self, model: Model, scans: Sequence[Scan]) -> Scan:
        """The one of `scans` that `model` explains best. A deformation can pass for an offset axis."""
        return min(scans, key=lambda scan: self._residual(scan, model, "trying deformation"))

    def _levels(self, model: Model, max_cost: float) -> list[float]:
        return affordable(self.scan, model, plan(self.scan, model), max_cost)

    def _residual(self, scan: Scan, model: Model, stage: str) -> float:
        return fit(scan, model, self.binning, self.history, stage, SURVEY_STEPS).residual
