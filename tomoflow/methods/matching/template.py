"""Fits the motion of a known template to a scan, by Gauss-Newton or by gradient steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.losses import ElasticMatching
from tomoflow.losses.bending_matrix import Bending
from tomoflow.losses.model import Model
from tomoflow.methods.matching.coarse_to_fine import TOLERANCE, Comparison, Matching, intensities
from tomoflow.methods.matching.comparisons import Marched, Projections, Snapshot
from tomoflow.methods.motion_art.derivatives import Explicit
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.resampling import binned, blurred, resampled, smoothed
from tomoflow.result import History, interim
from tomoflow.solvers import Block, Descent
from tomoflow.solvers.gauss_newton import Quadratic

BLUR = 1.0  # Pixels, on binned levels.
AFFINE_STEPS = 30
# A gradient scheme takes so many steps on a level, in stretches between which the weight is set anew.
GRADIENT_STEPS, STRETCHES = 120, 3
PACE, MODE_PACE = 0.1, 0.003  # Voxels, of a global parameter, and of each of a field's many modes.


@dataclass(frozen=True)
class TemplateFit:
    scan: Scan
    template: Tensor
    fit_scale: bool
    descent: Descent | None
    history: History

    @property
    def free(self) -> tuple[str, ...]:
        return ("gain",) * self.fit_scale

    def of_global(self, motion: Motion, factors: Sequence[float]) -> tuple[Motion, bool]:
        """A rigid or affine motion, and whether it settled."""
        model = Model.of(motion, self.scan)
        c = model.start
        for index, factor in enumerate(factors):
            coarse, blur = binned(self.scan, factor), BLUR if index == 0 else 0
            f = blurred(resampled(self.template, self.scan.grid, coarse.grid), coarse.grid.ndim, blur)
            objective = ElasticMatching(smoothed(coarse, blur), f, motion, fit_scale=self.fit_scale)
            steps = (
                self._newton(objective, c)
                if self.descent is None
                else self._descend(objective, c, self.descent)
            )
            for share, point in steps:
                travel, c = model.travel(point - c), point
                terms = objective.terms(c, objective.predicted(c)).numbers()
                residual = (2 * terms["data"]) ** 0.5 / (
                    float(coarse.share.total(objective.measured.double().square())) ** 0.5 or 1
                )
                estimate, fraction = interim(coarse, f, model.motion(c)), (index + share) / len(factors)
                self.history.record("affine", fraction, estimate, residual=residual, step=travel, **terms)
        return model.motion(c), self.history.entries[-1]["step"] < 10 * TOLERANCE * min(
            coarse.grid.voxel_size
        )

    def of_nodes(
        self,
        motion: Motion,
        basis: bases.Gridded,
        factors: Sequence[float],
        smoothness: float,
        bending_weight: float | None,
        iterations: int,
    ) -> tuple[Motion, bool, float]:
        """A gridded motion, whether it settled, and the weight of its bending in the last objective."""
        # With laws that peak at 1, the coefficients are displacements, whatever the unit of time.
        values = motion.law(self.scan.times)
        peaks = values.gather(0, values.abs().argmax(0, keepdim=True))[0]
        peaks = peaks.where(peaks != 0, 1)
        scales, law = (
            peaks.view(-1, *[1] * (motion.grid.ndim + 1)),
            laws.Mixed([motion.law], (1 / peaks).diag()),
        )
        start = motion.coefficients.detach().cpu().double() * scales
        unit = Motion(motion.grid, basis, law, start, conserve_mass=motion.conserve_mass)

        def level(factor: float) -> Comparison:
            coarse = binned(self.scan, factor)
            f, blur = resampled(self.template, self.scan.grid, coarse.grid), BLUR if factor > 1 else 0
            objective = ElasticMatching(coarse, f, unit, blur=blur, fit_scale=self.fit_scale)
            matching.given = bending_weight if factor == factors[-1] else None
            return Snapshot(objective, basis) if objective.snapshot else Marched(objective)

        matching = _Matching(
            basis,
            motion.grid,
            start,
            smoothness,
            self.free,
            self.history,
            inner_iterations=16,
            descent=self.descent,
            share=self.scan.share,
        )
        steps = iterations if self.descent is None else STRETCHES
        matching.run(((level(factor), steps) for factor in factors), len(factors), "elastic")
        found = motion.with_coefficients((matching.coefficients / scales).to(motion.coefficients))
        return found, matching.settled, matching.weight

    def _power(self, projections: Tensor) -> float:
        return float(self.scan.share.mean(projections.double().square()))

    def _linearised(self, objective: ElasticMatching, c: Tensor) -> tuple[Explicit, Tensor, float]:
        """The derivative, the residual and its mean square. The few sensitivities are stored."""
        predicted, p = objective.predicted(c), objective.measured
        gain = intensities(predicted, p, p.new_ones(()), self.free, self.scan.share)[0]
        residual = p - gain * predicted
        variance = max(self._power(residual), 1e-12 * self._power(p))
        return Explicit(objective.model, objective.rays, gain * objective.template, c), residual, variance

    def _newton(self, objective: ElasticMatching, c: Tensor) -> Iterator[tuple[float, Tensor]]:
        model, voxel = objective.model, min(objective.scan.grid.voxel_size)
        pace, change = 1.0, torch.zeros_like(c)
        for step in range(AFFINE_STEPS):
            J, residual, variance = self._linearised(objective, c)
            downhill = J.T(residual) - variance * model.precision(c - model.start)
            pace /= 2 if (downhill * change).sum() < 0 else 1  # The last step went too far.
            change = pace * J.inverse_normal(variance)(downhill)
            # The linear model holds for about a voxel.
            travel = model.travel(change)
            c = c + change / max(travel / voxel, 1)
            yield (step + 1) / AFFINE_STEPS, c
            if travel < TOLERANCE * voxel:
                return

    def _descend(
        self, objective: ElasticMatching, c: Tensor, descent: Descent
    ) -> Iterator[tuple[float, Tensor]]:
        model, z, variance = objective.model, torch.zeros_like(c), self._linearised(objective, c)[2]
        unit = min(objective.scan.grid.voxel_size) / model.prior.levers / model.amplitudes()

        def loss(views: Tensor | None) -> Tensor:
            return (
                objective.terms(point := c + unit * z, objective.predicted(point, views), views).total
                / variance
            )

        for share in descent.minimise(
            loss, [Block([z], PACE)], len(model.laws), GRADIENT_STEPS, self.history.entries
        ):
            yield share, c + unit * z


@dataclass
class _Matching(Matching):
    """On `Projections`, whose objective it reports, and descends if given a scheme."""

    descent: Descent | None = None
    given: float | None = None
    """A weight of the bending to use in place of the evidence's."""
    weight: float = 0.0

    def stiffness(self, hold: float) -> float:
        if self.given is not None:
            self.length = (2 * self.given / self.gain**2 / hold) ** 0.25
        self.weight = self.gain**2 * super().stiffness(hold) / 2
        return super().stiffness(hold)

    def terms(self, level: Comparison, predicted: Tensor) -> dict[str, float]:
        return self._objective(level).terms(self.coefficients.flatten(1), predicted).numbers()

    def moved(self, level: Comparison, model: Quadratic, bending: Bending, hold: float) -> Tensor:
        if self.descent is None:
            return super().moved(level, model, bending, hold)
        objective, start, voxel = self._objective(level), self.coefficients, min(level.grid.voxel_size)
        # The field's modes, which are each about as stiff, and take turns by component.
        components = [torch.zeros_like(part) for part in start.unbind(1)]
        scale = voxel * bending.spectrum(max(self.length, 2 * voxel)).rsqrt()

        def point() -> Tensor:
            return start + along(scale * torch.stack(components, 1), bending.modes)

        def loss(views: Tensor | None) -> Tensor:
            return objective(point(), views=views).total / (hold * (self.gain * voxel) ** 2)

        descent = replace(self.descent, steps=max((self.descent.steps or GRADIENT_STEPS) // STRETCHES, 1))
        for _ in descent.minimise(
            loss, [Block([part], MODE_PACE) for part in components], len(objective.scan.times)
        ):
            pass
        return point()

    def _objective(self, level: Comparison) -> ElasticMatching:
        assert isinstance(level, Projections)
        level.objective.priors["bending"] = self.weight
        return level.objective
