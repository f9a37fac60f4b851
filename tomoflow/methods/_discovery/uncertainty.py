"""How far the motion could be from its estimate: draws from the Gauss-Newton posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.grid import Grid
from tomoflow.methods._discovery.hypothesis import joined
from tomoflow.methods._discovery.levels import Finding, dimensions
from tomoflow.methods._discovery.rivals import Shaken
from tomoflow.methods._discovery.spaces import AFFINE, LADDER
from tomoflow.methods._level import Level
from tomoflow.motion import Motion
from tomoflow.motion.named import Name
from tomoflow.operators.resampling import resampled
from tomoflow.solvers.conjugate_gradients import conjugate_gradients

DRAWS, ITERATIONS, TOLERANCE = 8, 20, 0.003
DRAWN_SIZE = {2: 64, 3: 28}  # Voxels across, at most.
MOST_TIMES, MAP_SIZE = 200, {2: 24, 3: 10}
# Interpolation biases any fit by about this share of a voxel, and of the displacement.
VOXEL_ERROR, RELATIVE_ERROR = 0.02, 0.02
TIE_SHARE = 0.5  # So that the 95% interval reaches the farthest rival.


@dataclass(frozen=True)
class Errors:
    """Equally likely errors, each `scale` times the departure of one of the `draws` from `centre`."""

    centre: Motion
    draws: list[Motion]
    scale: float = 1.0
    ties: Sequence[tuple[Motion, Motion]] = ()
    """Pairs of motions that the scan does not tell apart."""

    def fields(self, times: Tensor, grid: Grid) -> Tensor:
        """(draw, time, component, *shape)"""
        centre = self.centre.displacement(times, grid)
        return torch.stack([self.scale * (draw.displacement(times, grid) - centre) for draw in self.draws])

    def spread(self, found: Motion, times: Tensor, grid: Grid, voxel: float) -> tuple[Tensor, Tensor]:
        """Some of the times, and (time, component, *coarse shape): the displacement's standard deviation."""
        times = times.detach().unique()
        times = times[torch.linspace(0, len(times) - 1, min(len(times), MOST_TIMES)).round().long()]
        coarse = grid.binned(max(max(grid.shape) / MAP_SIZE[grid.ndim], 1))
        variance = (RELATIVE_ERROR * found.displacement(times, coarse).norm(dim=1, keepdim=True)).square()
        variance = variance + (VOXEL_ERROR * voxel) ** 2
        variance = variance + self.fields(times, coarse).square().mean(0)
        apart = torch.zeros_like(variance)
        for one, other in self.ties:
            apart = apart.maximum((one.displacement(times, coarse) - other.displacement(times, coarse)).abs())
        return times, (variance + (TIE_SHARE * apart).square()).sqrt()


def of_motion(finding: Finding) -> Errors:
    """In models a little freer than the chosen one, since it is only the simplest that the scan allows."""
    judge, trial = finding.judge.everything(DRAWN_SIZE[dimensions(finding.judge.whole)]), finding.best
    hypothesis, material = trial.hypothesis, trial.material
    rung = LADDER.index(hypothesis.space)
    image = resampled(trial.image, trial.grid, judge.scan.grid)
    finer = hypothesis.in_space(LADDER[min(rung + (rung >= LADDER.index(AFFINE)), len(LADDER) - 1)], material)
    if Name("linear") in finer.names:
        finer = finer if finer.mixing is not None else finer.modes(material)[0]
        finer = finer.renamed(joined(finer.names, Name("spline", 3)))
    model, values = finer.unknowns(learning=True)
    small = 0.1  # So that the laws' changes stay linear.
    draws = [
        finer.updated(values + small * draw).motion for draw in deviations(judge.level(model), image, values)
    ]
    return Errors(finer.motion, draws, 1 / small, finding.ties)


def of_jitter(shaken: Shaken) -> Errors:
    judge = shaken.judge.everything(DRAWN_SIZE[dimensions(shaken.judge.whole)])
    image = resampled(shaken.image, shaken.judge.scan.grid, judge.scan.grid)
    draws = deviations(judge.level(shaken.model), image, shaken.coefficients)
    return Errors(shaken.model.motion(0 * draws[0]), [shaken.model.motion(draw) for draw in draws])


def deviations(level: Level, image: Tensor, coefficients: Tensor) -> Tensor:
    """(draw, law, parameter): departures of the coefficients that fit about as well as the estimate.

    Each solves the joint system for a gradient that the noise and the priors could have caused (Papandreou
    and Yuille, 2010). The image is free to answer, so their covariance is the inverse Schur complement.
    """
    x, generator = level.join(image, coefficients), torch.Generator().manual_seed(0)
    level.quadratic(x, hold_motion=True)  # Only a second model about one point has TV's true curvature.
    system, residual = level.quadratic(x, hold_motion=False), level.residual(x)
    # What the model leaves unexplained counts as noise, of the size that the blur would leave so large.
    passed = math.prod(float(matrix.square().sum(1).mean()) for matrix in level.blurs)
    spread = max(level.noise, math.sqrt(float(residual.double().square().mean()) / passed))
    draws = []
    for _ in range(DRAWS):
        gradient = spread * level.random_gradient(x, generator)
        step = conjugate_gradients(system.curvature, gradient, system.precondition, ITERATIONS, TOLERANCE)
        draws.append(level.split(step)[1])
    return torch.stack(draws)
