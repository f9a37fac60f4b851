"""Fits hypotheses to most views of a binned scan, and judges them by the others."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tomoflow.checkpoints import State, remembered
from tomoflow.grid import Grid
from tomoflow.losses import MotionART
from tomoflow.losses.model import Model
from tomoflow.losses.noise import MODEL_ERROR, estimate_noise
from tomoflow.methods._discovery import scouting
from tomoflow.methods._discovery.hypothesis import Hypothesis
from tomoflow.methods._discovery.spaces import Material
from tomoflow.methods._fit import DETAIL_BLUR, DETAIL_STRENGTH, TOLERANCE, first_image, newton, pooled_noise
from tomoflow.methods._level import Level
from tomoflow.operators.resampling import binned, regridded, smoothed
from tomoflow.protocols import GOLDEN
from tomoflow.result import History, interim
from tomoflow.scan import Scan

LEFT_OUT, NOISE_VIEWS = 0.2, 32
CHEAP = 2e6  # Samples in a projection, below which fits may take their time.
STRETCH, SETTLED = 2, 0.01  # Steps between tunings of the laws, until those move so few voxels.
MOST_STEPS, STALLED = 12, 0.01  # A fit ends on a step that changes the misfit by less than this share.


@dataclass(frozen=True)
class Trial:
    hypothesis: Hypothesis
    image: Tensor
    grid: Grid
    error: float
    """The mean square, in the views that were left out."""

    @property
    def score(self) -> float:
        return self.error * self.hypothesis.handicap

    @property
    def travel(self) -> float:
        """The root mean square of the displacement in the material, about its mean."""
        return float(self.hypothesis.modes(self.material)[1].norm()) if self.hypothesis.names else 0.0

    @cached_property
    def material(self) -> Material:
        return Material(self.image, self.grid, self.hypothesis.scan.grid)


class Judge:
    """At one binning of the `views` of a scan, which may have headroom. A `final` one leaves none out."""

    def __init__(
        self, scan: Scan, views: Tensor, factor: float, history: History, fraction: float, final: bool = False
    ) -> None:
        self.scan, self.views, self.factor, self.history = binned(scan[views], factor), views, factor, history
        self.whole, self.final = scan, final
        self.noise, self.voxel = pooled_noise(scan, self.scan), min(self.scan.grid.voxel_size)
        rank = self.scan.times.argsort(stable=True).argsort()
        self.left_out = (GOLDEN * rank + 0.5) % 1 < LEFT_OUT * (not final)
        # No model can do much better than this, so gains below it prove nothing.
        self.floor = (MODEL_ERROR / 2 * float(self.scan.projections.abs().max())) ** 2
        some, generator = scan[:NOISE_VIEWS], torch.Generator().manual_seed(0)
        draw = estimate_noise(scan.projections, 4) * torch.randn(some.projections.shape, generator=generator)
        noise = binned(Scan(draw, some.geometry), factor)
        self.expected = float(smoothed(noise, DETAIL_BLUR).projections.double().square().mean()) + self.floor
        """The error that the noise alone would give."""
        self.fraction = fraction
        """Of the search, for the progress that is reported."""

    def everything(self, most_voxels: int) -> "Judge":
        """The same level or a coarser one, with no view left out."""
        factor = self.factor * max(max(self.scan.grid.shape[-2:]) / most_voxels, 1)
        return Judge(self.whole, self.views, factor, self.history, self.fraction, final=True)

    def tried(self, hypothesis: Hypothesis, start: Trial | None, steps: int | None = None) -> Trial:
        """Fitted from its own values, and from an earlier trial's image."""
        steps = steps or (
            MOST_STEPS
            if self.scan.projections.numel() * max(self.scan.grid.shape) < CHEAP
            else MOST_STEPS // 2
        )
        image = None if start is None else regridded(start.image, start.grid, self.scan.grid)
        warm = start is not None and start.grid == self.scan.grid
        changing = hypothesis.mixing is not None or any(
            name.kind in ("wave", "jump") for name in hypothesis.names
        )
        # Laws are linearised anew every few steps.
        for taken in range(0, steps, STRETCH if changing else steps):
            model, values = hypothesis.unknowns(learning=bool(hypothesis.coefficients.any(1).all()))
            values, image, stalled = self.fit(
                model,
                values,
                image,
                min(STRETCH, steps - taken) if changing else steps,
                warm=warm or taken > 0,
            )
            fitted = hypothesis.updated(values)
            hypothesis = (
                scouting.retuned(fitted, self.objective(fitted), image, self.views, ~self.left_out)
                if changing
                else fitted
            )
            if stalled and _moved(fitted, hypothesis) < SETTLED * self.voxel:
                break
        assert image is not None
        return Trial(
            hypothesis, image, self.scan.grid, self.error(self.residual(*hypothesis.unknowns(), image))
        )

    def objective(self, hypothesis: Hypothesis) -> MotionART:
        return MotionART(self.scan, hypothesis.unknowns()[0][self.views], blur=DETAIL_BLUR)

    def residual(self, model: Model, values: Tensor, image: Tensor) -> Tensor:
        """Blurred, and in all views."""
        objective = MotionART(self.scan, model[self.views], blur=DETAIL_BLUR)
        return objective.measured - objective.marched(image, values)

    def error(self, residual: Tensor) -> float:
        judged = residual[self.left_out] if self.left_out.any() else residual
        return float(judged.double().square().mean()) + self.floor

    def level(self, model: Model) -> Level:
        """On the views that are not left out."""
        kept = ~self.left_out
        return Level(self.scan[kept], model[self.views[kept]], self.noise, DETAIL_BLUR, DETAIL_STRENGTH)

    def fit(
        self, model: Model, values: Tensor, image: Tensor | None, steps: int, warm: bool = False
    ) -> tuple[Tensor, Tensor, bool]:
        """The values, the image, and whether more steps would gain little."""
        description = f"{steps} steps on {tuple(values.shape)} and {self.scan.fingerprint}"
        found = remembered(
            description,
            self.scan.checksum,
            self.history.entries,
            lambda: self._fit(model, values, image, steps, warm),
        )
        return found["values"], found["image"].to(self.scan.projections), found["stalled"]

    def _fit(self, model: Model, values: Tensor, image: Tensor | None, steps: int, warm: bool) -> State:
        level = self.level(model)
        x = level.join(first_image(level, values) if image is None else image, values)
        misfit, size = level.terms(x)["data"], float(level.objective.measured.double().norm())
        for _, point in newton(level, x, steps, catch_up=not warm):
            before, (image, values), terms = values, level.split(point), level.terms(point)
            step, residual = model.travel(values - before), (2 * terms["data"]) ** 0.5 / size
            estimate, stage = (
                interim(level.scan, image, model.motion(values)),
                "motion" if self.final else "search",
            )
            self.history.record(
                stage, self.fraction, estimate, binning=self.factor, residual=residual, step=step, **terms
            )
            # Some motions slide a long way for little gain, which matters only to the final fit.
            stalled = (
                step < TOLERANCE * self.voxel
                if self.final
                else abs(misfit - terms["data"]) < STALLED * misfit
            )
            if stalled:
                break
            misfit = terms["data"]
        return {"values": values, "image": image, "stalled": stalled}


def _moved(before: Hypothesis, after: Hypothesis) -> float:
    """By how much a change of the laws moves the sample."""
    model = Model.of(after.motion, after.scan)
    change = model.laws @ after.coefficients - before.law(after.scan.times) @ before.coefficients
    return float(((change - change.mean(0)) * model.prior.levers).square().mean().sqrt())
