"""What a deformed image is compared with: another image, or a scan."""

from collections.abc import Callable

import torch
from torch import Tensor

from tomoflow.data.grid import Grid, along
from tomoflow.losses import ElasticMatching
from tomoflow.methods.matching.coarse_to_fine import Linearisation
from tomoflow.methods.motion_art.derivatives import Implicit
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators import Warp
from tomoflow.operators.differences import CentralDifferences
from tomoflow.operators.resampling import interpolation
from tomoflow.result import Registration, Result, interim

POINTS_PER_CELL = 4  # Of the grid on which the normal matrix of two images is summed.


class Deformed:
    """f(x + u(x)) by cubic interpolation, for one field u of a gridded basis."""

    def __init__(self, image: Tensor, grid: Grid, basis: bases.Gridded, basis_grid: Grid, held: bool) -> None:
        self.image, self.grid, self.held = image, grid, held
        self.functions = [matrix.to(image) for matrix in basis.matrices(basis_grid, grid.axes())]
        # Unlike the interpolant's own slopes, these do not share a voxel's noise with its value.
        self.gradient = CentralDifferences(grid)(image)

    def field(self, coefficients: Tensor) -> Tensor:
        return along(coefficients.to(self.image), self.functions)

    def pull(self, field: Tensor) -> Tensor:
        """The transpose of `field`."""
        return along(field, [matrix.T for matrix in self.functions]).cpu().double()

    def __call__(self, coefficients: Tensor) -> Tensor:
        return Warp(self.grid, interpolation="cubic").bind(self.field(coefficients), held=self.held)(
            self.image
        )

    def slopes(self, coefficients: Tensor) -> Tensor:
        """The derivative by the field."""
        return Warp(self.grid).bind(self.field(coefficients)[None])(self.gradient)


class Images:
    """A moving image against a fixed one. Only what lies within both of their masks counts."""

    def __init__(
        self, images: Tensor, masks: Tensor, grid: Grid, basis: bases.Gridded, basis_grid: Grid
    ) -> None:
        (self.target, self.image), self.masks, self.grid = images, masks, grid
        self.basis, self.basis_grid = basis, basis_grid
        self.predict = Deformed(self.image, grid, basis, basis_grid, held=True)
        cells = [
            float(knots.diff().min()) / size
            for knots, size in zip(basis.knots(basis_grid), grid.voxel_size, strict=True)
        ]
        pooled = grid.binned(max(min(cells) / POINTS_PER_CELL, 1))
        self.functions = [matrix.to(images) for matrix in basis.matrices(basis_grid, pooled.axes())]
        self.pooling = [matrix.T.to(images) for matrix in interpolation(pooled, grid)]

    def weights(self, coefficients: Tensor) -> Tensor:
        return self.masks[0] * Warp(self.grid)(self.masks[1], self.predict.field(coefficients))

    def estimate(self, coefficients: Tensor) -> Result:
        motion = Motion(self.basis_grid, self.basis, laws.Linear(), coefficients[None].to(self.image))
        return Registration(
            fixed=self.target, image=self.image, motion=motion, method="interim", converged=False
        )

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        slopes = self.predict.slopes(coefficients)
        structure = torch.stack([along(weights * slope * slopes, self.pooling) for slope in slopes])
        transposed = [matrix.T for matrix in self.functions]

        def normal(change: Tensor) -> Tensor:
            field = along(change.to(slopes), self.functions)
            return along((structure * field).sum(1), transposed).cpu().double()

        return Linearisation(lambda residual: self.predict.pull(slopes * residual), normal)


class Projections:
    """A template's projections against a scan, as an objective compares them. Subclasses differentiate."""

    def __init__(self, objective: ElasticMatching) -> None:
        self.objective, self.grid, self.target = objective, objective.scan.grid, objective.measured

    def predict(self, coefficients: Tensor) -> Tensor:
        return self.objective.predicted(coefficients.flatten(1))

    def weights(self, coefficients: Tensor) -> Tensor:
        return self.target.new_ones(())

    def estimate(self, coefficients: Tensor) -> Result:
        return interim(
            self.objective.scan, self.objective.template, self.objective.model.motion(coefficients)
        )

    def _linearisation(
        self, push: Callable[[Tensor], Tensor], pull: Callable[[Tensor], Tensor], weights: Tensor
    ) -> Linearisation:
        blurs = self.objective.blurs

        def pulled(residual: Tensor) -> Tensor:
            return pull(along(residual, [matrix.T for matrix in blurs]))

        return Linearisation(pulled, lambda change: pulled(weights * along(push(change), blurs)))


class Snapshot(Projections):
    """Where every view sees the same state, the image is warped once and projected along straight rays."""

    def __init__(self, objective: ElasticMatching, basis: bases.Gridded) -> None:
        super().__init__(objective)
        self.deformed = Deformed(objective.template, self.grid, basis, objective.motion.grid, held=False)
        self.A = objective.rays.through(None, objective.template)
        self.amplitudes = objective.model.laws[0].view(-1, *[1] * (self.grid.ndim + 1))

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        deformed, amplitudes = self.deformed, self.amplitudes
        slopes = deformed.slopes((amplitudes * coefficients).sum(0))
        return self._linearisation(
            lambda change: self.A(deformed.field((amplitudes * change).sum(0)).mul_(slopes).sum(0)),
            lambda residual: amplitudes * deformed.pull(slopes * self.A.T(residual)),
            weights,
        )


class Marched(Projections):
    """Through the projector, for any motion."""

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        objective = self.objective
        J = Implicit(objective.model, objective.rays, objective.template, coefficients.flatten(1))
        return self._linearisation(
            lambda change: J(change.flatten(1)), lambda residual: J.T(residual).view_as(coefficients), weights
        )
