"""What a deformed image is compared with: another image, or a scan."""

from collections.abc import Callable

import torch
from torch import Tensor

from tomoflow.grid import Grid, along
from tomoflow.methods._matching import Linearisation
from tomoflow.methods._model import Implicit, Model
from tomoflow.motion import bases
from tomoflow.operators import Warp
from tomoflow.operators.differences import CentralDifferences
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import gaussian, interpolation
from tomoflow.scan import Scan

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

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        slopes = self.predict.slopes(coefficients)
        structure = torch.stack([along(weights * slope * slopes, self.pooling) for slope in slopes])
        transposed = [matrix.T for matrix in self.functions]

        def normal(change: Tensor) -> Tensor:
            field = along(change.to(slopes), self.functions)
            return along((structure * field).sum(1), transposed).cpu().double()

        return Linearisation(lambda residual: self.predict.pull(slopes * residual), normal)


class Projections:
    """An image's projections against a scan, both blurred by `blur` pixels. Subclasses deform the image."""

    def __init__(self, scan: Scan, image: Tensor, blur: float) -> None:
        self.image, self.grid, self.rays = image, scan.grid, Rays(scan.geometry)
        self.blurs = [gaussian(n, blur).to(image) for n in scan.geometry.detector] if blur else []
        self.target = along(scan.projections, self.blurs)

    def weights(self, coefficients: Tensor) -> Tensor:
        return self.target.new_ones(())

    def _linearisation(
        self, push: Callable[[Tensor], Tensor], pull: Callable[[Tensor], Tensor], weights: Tensor
    ) -> Linearisation:
        def pulled(residual: Tensor) -> Tensor:
            return pull(along(residual, [matrix.T for matrix in self.blurs]))

        return Linearisation(pulled, lambda change: pulled(weights * along(push(change), self.blurs)))


class Snapshot(Projections):
    """Where every view sees the same state, the image is warped once and projected along straight rays."""

    def __init__(
        self, scan: Scan, image: Tensor, blur: float, basis: bases.Gridded, basis_grid: Grid
    ) -> None:
        super().__init__(scan, image, blur)
        self.deformed = Deformed(image, scan.grid, basis, basis_grid, held=False)
        self.A = self.rays.through(None, image)

    def predict(self, coefficients: Tensor) -> Tensor:
        return along(self.A(self.deformed(coefficients)), self.blurs)

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        deformed, slopes = self.deformed, self.deformed.slopes(coefficients)
        return self._linearisation(
            lambda change: self.A(deformed.field(change).mul_(slopes).sum(0)),
            lambda residual: deformed.pull(slopes * self.A.T(residual)),
            weights,
        )


class Marched(Projections):
    """Through the projector, for any motion."""

    def __init__(self, scan: Scan, image: Tensor, blur: float, model: Model) -> None:
        super().__init__(scan, image, blur)
        self.model = model

    def predict(self, coefficients: Tensor) -> Tensor:
        return along(
            self.model.operator(self.rays, coefficients.flatten(1), self.image)(self.image), self.blurs
        )

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        J = Implicit(self.model, self.rays, self.image, coefficients.flatten(1))
        return self._linearisation(
            lambda change: J(change.flatten(1)), lambda residual: J.T(residual).view_as(coefficients), weights
        )
