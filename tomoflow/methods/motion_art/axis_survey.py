"""Quick fits to a binned scan, which show where its axis is and which way it turns."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.estimation.model.axis import FEWEST_ROWS
from tomoflow.losses.model import Model
from tomoflow.methods.motion_art import axis_model as _axis
from tomoflow.methods.motion_art.coarse_to_fine import Fit, affordable, fit, plan
from tomoflow.motion import Motion, bases, laws
from tomoflow.result import Callback, History

SURVEY_COST, AXIS_COST = 5e6, 2e7  # Of the finest level on which to compare models, and to place the axis.
SURVEY_STEPS = 6
DECISIVE = 0.8  # A correction of the geometry must bring the residual down to this share.


class Survey:
    """Every fit is on the same levels, so that their residuals compare."""

    def __init__(self, scan: Scan, callback: Callback) -> None:
        self.scan, self.history = scan, History(callback)
        mesh = bases.Mesh([3 if size >= FEWEST_ROWS else 1 for size in scan.grid.shape])
        self.probe = Model.of(Motion(scan.grid, mesh, laws.Linear(scan.times.min())), scan)
        self.binning = self._levels(self.probe, SURVEY_COST)

    def fit_axis(self) -> Fit:
        model = _axis.axis_model(self.scan)
        return fit(self.scan, model, self._levels(model, AXIS_COST), self.history, "axis")

    def misplaced_axis(self) -> Tensor | None:
        """The axis's offset and tilt, if they explain the scan decisively better than none."""
        model, found = _axis.axis_model(self.scan), self.fit_axis()
        if model.travel(found.coefficients) < 0.1 * min(self.scan.grid.voxel_size):
            return None
        nominal = fit(self.scan, _held(model), self._levels(model, AXIS_COST), self.history, "nominal axis")
        return found.coefficients[0] if found.residual < DECISIVE * nominal.residual else None

    def turns_the_other_way(self) -> bool:
        """Whether the opposite sense of rotation fits better. In parallel beam it only mirrors the image."""
        if self.scan.geometry.beam == "parallel":
            return False
        mask = None if self.scan.mask is None else self.scan.mask.flip(-1)
        mirrored = Scan(
            self.scan.projections.flip(-1),
            self.scan.geometry,
            self.scan.times,
            mask=mask,
            share=self.scan.share,
        )
        given, other = (
            self._residual(scan, _axis.axis_model(scan), "sense") for scan in (self.scan, mirrored)
        )
        return other < DECISIVE * given

    def best_for(self, model: Model, scans: Sequence[Scan]) -> Scan:
        """The scan that a deformation explains best: it can pass for an offset axis."""
        return min(scans, key=lambda scan: self._residual(scan, model, "trying deformation"))

    def _levels(self, model: Model, most: float) -> list[float]:
        return affordable(self.scan, model, plan(self.scan, model), most)

    def _residual(self, scan: Scan, model: Model, stage: str) -> float:
        return fit(scan, model, self.binning, self.history, stage, SURVEY_STEPS).residual


def _held(model: Model) -> Model:
    """The model with a prior that lets nothing move."""
    return replace(model, start=0 * model.start, stiffness=1e9)
