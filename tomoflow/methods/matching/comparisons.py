"""What a deformed image is compared with: another image, or a scan.

The classes named for a comparison follow the protocol `coarse_to_fine.Comparison`.
"""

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


class DeformedImage:
    """f(x + u(x)) by cubic interpolation, for an image f on `grid` and one field u of a gridded basis.

    The basis lies on `basis_grid`. If `held`, the image keeps its edge's values beyond the grid.
    """

    def __init__(self, image: Tensor, grid: Grid, basis: bases.Gridded, basis_grid: Grid, held: bool) -> None:
        self.image = image
        self.grid = grid
        self.held = held
        self.functions = [matrix.to(image) for matrix in basis.matrices(basis_grid, grid.axes())]
        # Unlike the interpolant's own slopes, these do not share a voxel's noise with its value.
        self.gradient = CentralDifferences(grid)(image)

    def field(self, coefficients: Tensor) -> Tensor:
        """The displacement u, (component, *shape)."""
        return along(coefficients.to(self.image), self.functions)

    def field_transposed(self, field: Tensor) -> Tensor:
        """The transpose of `field`."""
        return along(field, [matrix.T for matrix in self.functions]).cpu().double()

    def __call__(self, coefficients: Tensor) -> Tensor:
        """The deformed image."""
        warp = Warp(self.grid, interpolation="cubic").bind(self.field(coefficients), held=self.held)
        return warp(self.image)

    def slopes(self, coefficients: Tensor) -> Tensor:
        """The derivative of the deformed image by the field, (component, *shape)."""
        return Warp(self.grid).bind(self.field(coefficients)[None])(self.gradient)


class ImageComparison:
    """A moving image against a fixed one. Only what lies within both of their masks counts.

    `images` and `masks` are (2, *grid.shape): first the fixed one, and then the moving one.
    """

    def __init__(
        self, images: Tensor, masks: Tensor, grid: Grid, basis: bases.Gridded, basis_grid: Grid
    ) -> None:
        self.target, self.moving = images
        self.target_mask, self.moving_mask = masks
        self.grid = grid
        self.basis = basis
        self.basis_grid = basis_grid
        self.deformed = DeformedImage(self.moving, grid, basis, basis_grid, held=True)

        voxels_per_cell = min(
            float(knots.diff().min()) / voxel
            for knots, voxel in zip(basis.knots(basis_grid), grid.voxel_size, strict=True)
        )
        pooled = grid.binned(max(voxels_per_cell / POINTS_PER_CELL, 1))
        self.pooled_functions = [matrix.to(images) for matrix in basis.matrices(basis_grid, pooled.axes())]
        self.pooling = [matrix.T.to(images) for matrix in interpolation(pooled, grid)]

    def predict(self, coefficients: Tensor) -> Tensor:
        return self.deformed(coefficients)

    def weights(self, coefficients: Tensor) -> Tensor:
        return self.target_mask * Warp(self.grid)(self.moving_mask, self.deformed.field(coefficients))

    def estimate(self, coefficients: Tensor) -> Result:
        motion = Motion(self.basis_grid, self.basis, laws.Linear(), coefficients[None].to(self.moving))
        return Registration(
            fixed=self.target, image=self.moving, motion=motion, method="interim", converged=False
        )

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        slopes = self.deformed.slopes(coefficients)
        # The weighted products of the slopes, (component, component, *pooled shape).
        structure_tensor = torch.stack([along(weights * slope * slopes, self.pooling) for slope in slopes])
        transposed_functions = [matrix.T for matrix in self.pooled_functions]

        def transposed(residual: Tensor) -> Tensor:
            return self.deformed.field_transposed(slopes * residual)

        def normal(change: Tensor) -> Tensor:
            field = along(change.to(slopes), self.pooled_functions)
            return along((structure_tensor * field).sum(1), transposed_functions).cpu().double()

        return Linearisation(transposed, normal)


class ScanComparison:
    """A template's projections against a scan, as an objective compares them. Subclasses add `linearise`."""

    def __init__(self, objective: ElasticMatching) -> None:
        self.objective = objective
        self.grid = objective.scan.grid
        self.target = objective.measured

    def predict(self, coefficients: Tensor) -> Tensor:
        return self.objective.predicted(coefficients.flatten(1))

    def weights(self, coefficients: Tensor) -> Tensor:
        return self.target.new_ones(())

    def estimate(self, coefficients: Tensor) -> Result:
        objective = self.objective
        return interim(objective.scan, objective.template, objective.model.motion(coefficients))

    def _with_blur(
        self,
        sharp: Callable[[Tensor], Tensor],
        sharp_transposed: Callable[[Tensor], Tensor],
        weights: Tensor,
    ) -> Linearisation:
        """The linearisation of the blurred projections, from the derivative of the sharp ones."""
        blurs = self.objective.blurs

        def transposed(residual: Tensor) -> Tensor:
            return sharp_transposed(along(residual, [matrix.T for matrix in blurs]))

        def normal(change: Tensor) -> Tensor:
            return transposed(weights * along(sharp(change), blurs))

        return Linearisation(transposed, normal)


class SnapshotComparison(ScanComparison):
    """Where every view sees the same state, the image is warped once and projected along straight rays."""

    def __init__(self, objective: ElasticMatching, basis: bases.Gridded) -> None:
        super().__init__(objective)
        self.deformed = DeformedImage(objective.template, self.grid, basis, objective.motion.grid, held=False)
        self.projection = objective.rays.through(None, objective.template)
        # The value of each law, in a shape that broadcasts to the coefficients.
        self.amplitudes = objective.model.laws[0].view(-1, *[1] * (self.grid.ndim + 1))

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        slopes = self.deformed.slopes((self.amplitudes * coefficients).sum(0))

        def derivative(change: Tensor) -> Tensor:
            field = self.deformed.field((self.amplitudes * change).sum(0))
            return self.projection(field.mul_(slopes).sum(0))

        def transposed(residual: Tensor) -> Tensor:
            return self.amplitudes * self.deformed.field_transposed(slopes * self.projection.T(residual))

        return self._with_blur(derivative, transposed, weights)


class MovingComparison(ScanComparison):
    """For any motion, the image is projected through the deformation at each view."""

    def linearise(self, coefficients: Tensor, weights: Tensor) -> Linearisation:
        objective = self.objective
        jacobian = Implicit(objective.model, objective.rays, objective.template, coefficients.flatten(1))

        def derivative(change: Tensor) -> Tensor:
            return jacobian(change.flatten(1))

        def transposed(residual: Tensor) -> Tensor:
            return jacobian.T(residual).view_as(coefficients)

        return self._with_blur(derivative, transposed, weights)
