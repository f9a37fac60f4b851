"""Deforming an image by a displacement, and the algebra of displacements.

A displacement is (..., component, *shape), in the grid's unit of length. Its batch dimensions broadcast
against the image's.
"""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor, nn

from tomoflow.backends import kernels
from tomoflow.data.grid import Grid, is_transient
from tomoflow.operators.autograd import run
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

INTERPOLATIONS = ("linear", "cubic")
MAX_CACHED_VOXELS = 2**16  # The voxel indices of grids up to this size are kept between calls.

# For the inverse of a displacement:
REQUIRED_CONTRACTION = 0.7  # The fixed-point iteration goes on while it shrinks the error by this factor.
SINGULAR_DETERMINANT = 1e-3  # Newton's method does not divide by a determinant as small as this.
WARNING_DISTANCE = 0.1  # In voxels. A smaller error gives no warning, whatever the tolerance.


@dataclass(frozen=True)
class Warping:
    """The linear map that reads images at `points`, and multiplies them by any `density`."""

    shape: tuple[int, ...]
    points: Tensor
    """(..., component, voxel), in voxel indices."""
    cubic: bool = False
    density: Tensor | None = None

    def __call__(self, image: Tensor) -> Tensor:
        values = run(self._kernel(), image, self.points, batch=self.points.shape[:-2])
        return self._weighted(values.unflatten(-1, self.shape))

    def T(self, image: Tensor) -> Tensor:
        """The exact transpose."""
        values = self._weighted(image).flatten(-len(self.shape))
        return run(self._kernel(), values, self.points, batch=self.points.shape[:-2], transpose=True)

    def _weighted(self, image: Tensor) -> Tensor:
        return image if self.density is None else image * self.density

    def _kernel(self) -> kernels.Sample:
        return kernels.Sample(self.shape, (math.prod(self.shape),), self.cubic)


class Warp(nn.Module):
    """Deforms an image f by a displacement u: g(x) = f(x + u(x)), with f zero outside the grid.

    It is differentiable in f and in u. The batch dimensions of the two broadcast.

    Args:
        grid: The grid of the images and of the displacements.
        interpolation: 'linear', or 'cubic' for the cubic convolution of Keys (1981).
        conserve_mass: Whether g is weighted by det(I + ∇u), so that compressed material gets denser.

    Raises:
        ValueError: If the interpolation is unknown.
    """

    def __init__(self, grid: Grid, *, interpolation: str = "linear", conserve_mass: bool = False) -> None:
        super().__init__()
        self.grid = grid
        self.conserve_mass = conserve_mass
        self.interpolation = checks.one_of(interpolation, INTERPOLATIONS, "interpolation")

    def forward(self, image: Array, displacement: Array) -> Tensor:
        """Warps an image.

        Args:
            image: Shape (..., *shape).
            displacement: Shape (..., component, *shape), in the grid's unit of length.

        Returns:
            The warped image (..., *shape), in the dtype and on the device of `image`.
        """
        image, displacement = self._checked_pair(image, displacement)
        return self.bind(displacement)(image)

    def T(self, image: Array, displacement: Array) -> Tensor:
        """Applies the exact transpose of the warp, taken as a linear map of the image.

        Args:
            image: Shape (..., *shape).
            displacement: Shape (..., component, *shape), in the grid's unit of length.

        Returns:
            An image (..., *shape), in which each value has been spread around x + u(x).
        """
        image, displacement = self._checked_pair(image, displacement)
        return self.bind(displacement).T(image)

    def bind(self, displacement: Tensor, *, held: bool = False) -> Warping:
        """Prepares the warp by one displacement, to apply it many times.

        Args:
            displacement: Shape (..., component, *shape), in the grid's unit of length. It must have the
                dtype and device of the images to come.
            held: Whether images keep the values of their edge beyond the grid, instead of being zero.

        Returns:
            A linear map `W`, for which `W(image)` warps and `W.T(image)` is the transpose.
        """
        density = self.jacobian(displacement) if self.conserve_mass else None
        points = self._points(displacement, held)
        return Warping(self.grid.shape, points, cubic=self.interpolation == "cubic", density=density)

    def gradient(self, displacement: Tensor) -> list[list[Tensor]]:
        """Computes ∇u by central differences, and by one-sided ones at the edges.

        Args:
            displacement: Shape (..., component, *shape), in the grid's unit of length.

        Returns:
            The derivatives as `[component][axis]`, each of shape (..., *shape) and without a unit.
        """
        ndim = self.grid.ndim

        def derivative(component: Tensor, axis: int) -> Tensor:
            if self.grid.shape[axis] == 1:
                return torch.zeros_like(component)
            return torch.gradient(component, spacing=self.grid.voxel_size[axis], dim=axis)[0]

        components = displacement.unbind(-ndim - 1)
        return [[derivative(component, axis) for axis in range(-ndim, 0)] for component in components]

    def jacobian(self, displacement: Array) -> Tensor:
        """Computes det(I + ∇u): the reference volume that a unit of the warped volume came from.

        Args:
            displacement: Shape (..., component, *shape), in the grid's unit of length.

        Returns:
            The determinant (..., *shape). It is zero or negative where the displacement folds.
        """
        gradient = self.gradient(self._checked(displacement))
        return kernels.determinant(kernels.plus_identity(gradient))

    def compose(self, first: Array, second: Array) -> Tensor:
        """Finds the displacement that does what warping by `first` and then by `second` does.

        Args:
            first: Shape (..., component, *shape), in the grid's unit of length. Beyond the grid it is
                held constant.
            second: Of the same form.

        Returns:
            second(x) + first(x + second(x)), in the dtype and on the device of `second`.
        """
        second = self._checked(second)
        first = self._checked(first).to(second)
        return second + self._field_at(first, second)

    def inverse(self, displacement: Array, *, tolerance: float = 1e-3, iterations: int = 50) -> Tensor:
        """Finds the displacement v that undoes u: v(x) + u(x + v(x)) = 0.

        The result is differentiable in u. Where u folds it has no inverse, and a warning is given if
        the error stays above both the tolerance and a tenth of a voxel.

        Args:
            displacement: u, of shape (..., component, *shape), in the grid's unit of length.
            tolerance: The largest error to accept, in voxels.
            iterations: The largest number of Newton steps.

        Returns:
            v, in the shape and unit of u.
        """
        u = self._checked(displacement)
        with torch.no_grad():
            v, distance = self._solve_inverse(u, tolerance, iterations)
        if (distance > max(WARNING_DISTANCE, tolerance)).any():
            warnings.warn(
                f"the inverse displacement misses by up to {distance.max():.2g} voxels; "
                "the displacement folds there, or is too rough to invert",
                stacklevel=2,
            )
        if not (u.requires_grad and torch.is_grad_enabled()):
            return v
        # The implicit function theorem: at the solution, the derivative is that of one exact Newton step.
        error = v + self._field_at(u, v)
        return v - self._newton_step(u.detach(), v, error - error.detach())

    def _solve_inverse(self, u: Tensor, tolerance: float, iterations: int) -> tuple[Tensor, Tensor]:
        """The inverse v of u, and the length in voxels of the error that is left at each voxel."""
        ndim = self.grid.ndim
        voxels_per_length = self.grid.to_index()[0].to(u).reshape(-1, *[1] * ndim)

        def error_and_distance(v: Tensor) -> tuple[Tensor, Tensor]:
            error = v + self._field_at(u, v)
            in_voxels = error.detach() * voxels_per_length
            return error, in_voxels.square().sum(-ndim - 1, keepdim=True).sqrt()

        v = torch.zeros_like(u)
        error, distance = error_and_distance(v)

        # The fixed-point iteration is cheap, but fails at large strain or rotation.
        while True:
            worst = float(distance.max()) if distance.numel() else 0.0
            if not worst > tolerance:
                break
            trial = v - error
            trial_error, trial_distance = error_and_distance(trial)
            if not trial_distance.max() < REQUIRED_CONTRACTION * worst:
                break
            v = trial
            error = trial_error
            distance = trial_distance

        # Newton's method takes over. A voxel that a step does not improve tries half the step next.
        step_size = torch.ones((), dtype=u.dtype, device=u.device)
        for _ in range(checks.count(iterations, "iterations")):
            if not (distance > tolerance).any():
                break
            trial = v - step_size * self._newton_step(u, v, error)
            trial_error, trial_distance = error_and_distance(trial)
            better = trial_distance < distance
            v = trial.where(better, v)
            error = trial_error.where(better, error)
            distance = torch.minimum(trial_distance, distance)
            step_size = (step_size / 2).where(~better, 1)
        return v, distance

    def _newton_step(self, u: Tensor, v: Tensor, error: Tensor) -> Tensor:
        """Solves (I + ∇u(x + v)) step = error by Cramer's rule."""
        ndim = self.grid.ndim
        component_axis = -ndim - 1
        moved, pull_back = torch.func.vjp(lambda at: self._field_at(u, at), v)[:2]
        unit_vectors = torch.eye(ndim).to(u).reshape(-1, ndim, *[1] * ndim)
        gradient = [pull_back(unit.expand_as(moved))[0].unbind(component_axis) for unit in unit_vectors]
        matrix = kernels.plus_identity(gradient)
        determinant = kernels.determinant(matrix)
        determinant = determinant.where(determinant.abs() > SINGULAR_DETERMINANT, 1)
        steps = []
        for column in range(ndim):
            rows = zip(matrix, error.unbind(component_axis), strict=True)
            replaced = [[*row[:column], entry, *row[column + 1 :]] for row, entry in rows]
            steps.append(kernels.determinant(replaced) / determinant)
        return torch.stack(steps, component_axis)

    def _checked(self, displacement: Array) -> Tensor:
        return checks.ending_in(displacement, (self.grid.ndim, *self.grid.shape), "displacement")

    def _checked_pair(self, image: Array, displacement: Array) -> tuple[Tensor, Tensor]:
        image = checks.ending_in(image, self.grid.shape, "image")
        return image, self._checked(displacement).to(image)

    def _points(self, displacement: Tensor, held: bool = False) -> Tensor:
        """x + u in voxel indices, (..., component, point). If `held`, they stop at the grid's edge."""
        ndim = self.grid.ndim
        voxel_size = self.grid.voxel_size
        isotropic = len(set(voxel_size)) == 1
        small = math.prod(self.grid.shape) <= MAX_CACHED_VOXELS
        if not held and isotropic and small and not is_transient():
            indices = _voxel_indices(self.grid.shape, displacement.dtype, displacement.device)
            return indices.add(displacement.flatten(-ndim), alpha=1 / voxel_size[0])

        coordinates = []
        for axis, component in enumerate(displacement.unbind(-ndim - 1)):
            size = self.grid.shape[axis]
            index = torch.arange(size, dtype=component.dtype, device=component.device)
            index = index.reshape(-1, *[1] * (ndim - 1 - axis))
            coordinate = torch.add(index, component, alpha=1 / voxel_size[axis])
            if held:
                if torch.is_grad_enabled():  # No derivative on the far edge, where the zeros begin.
                    coordinate = coordinate.where(coordinate < size - 1, coordinate.detach())
                coordinate = coordinate.clamp(0, size - 1)
            coordinates.append(coordinate)
        return torch.stack(coordinates, -ndim - 1).flatten(-ndim)

    def _field_at(self, field: Tensor, displacement: Tensor) -> Tensor:
        """field(x + u(x)), interpolated linearly: a cubic would overshoot where it is held at the edge."""
        points = self._points(displacement, held=True).unsqueeze(-3)  # The same for every component.
        return Warping(self.grid.shape, points)(field)

    def extra_repr(self) -> str:
        text = f"{self.grid}, {self.interpolation}"
        if self.conserve_mass:
            text += ", conserve_mass=True"
        return text


@lru_cache(maxsize=16)
def _voxel_indices(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The index of every voxel, (component, voxel)."""
    axes = [torch.arange(size, dtype=dtype, device=device) for size in shape]
    return torch.cartesian_prod(*axes).T.contiguous()
