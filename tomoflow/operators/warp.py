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
SMALL = 2**16  # Voxels, up to which their indices are kept.


@dataclass(frozen=True)
class Warping:
    """Reads images at `points`, (..., component, voxel) in voxel indices, times any `density`."""

    shape: tuple[int, ...]
    points: Tensor
    cubic: bool = False
    density: Tensor | None = None

    def __call__(self, image: Tensor) -> Tensor:
        return self._weighted(self._run(image, transpose=False))

    def T(self, image: Tensor) -> Tensor:
        return self._run(self._weighted(image), transpose=True)

    def _weighted(self, image: Tensor) -> Tensor:
        return image if self.density is None else image * self.density

    def _run(self, image: Tensor, transpose: bool) -> Tensor:
        shape, points = self.shape, self.points
        kernel = kernels.Sample(shape, (math.prod(shape),), self.cubic)
        if transpose:
            return run(kernel, image.flatten(-len(shape)), points, batch=points.shape[:-2], transpose=True)
        return run(kernel, image, points, batch=points.shape[:-2]).unflatten(-1, shape)


class Warp(nn.Module):
    """g(x) = f(x + u(x)) on one grid, with f zero outside it. Differentiable in f and in u.

    'cubic' is the cubic convolution of Keys (1981). With `conserve_mass`, g is weighted by det(I + ∇u).
    """

    def __init__(self, grid: Grid, *, interpolation: str = "linear", conserve_mass: bool = False) -> None:
        super().__init__()
        self.grid, self.conserve_mass = grid, conserve_mass
        self.interpolation = checks.one_of(interpolation, INTERPOLATIONS, "interpolation")

    def forward(self, image: Array, displacement: Array) -> Tensor:
        image, displacement = self._pair(image, displacement)
        return self.bind(displacement)(image)

    def T(self, image: Array, displacement: Array) -> Tensor:
        """The exact transpose, by the image."""
        image, displacement = self._pair(image, displacement)
        return self.bind(displacement).T(image)

    def bind(self, displacement: Tensor, *, held: bool = False) -> Warping:
        """The linear map of one displacement. If `held`, images keep their edge's values beyond the grid."""
        density = self.jacobian(displacement) if self.conserve_mass else None
        return Warping(
            self.grid.shape, self._points(displacement, held), self.interpolation == "cubic", density
        )

    def jacobian(self, displacement: Array) -> Tensor:
        """det(I + ∇u), (..., *shape): the reference volume that a unit of the warped volume came from."""
        return kernels.determinant(kernels.plus_identity(self.gradient(self._field(displacement))))

    def compose(self, first: Array, second: Array) -> Tensor:
        """The displacement that does what warping by `first` and then by `second` does.

        Beyond the grid, `first` is held constant.
        """
        second = self._field(second)
        return second + self._carry(self._field(first).to(second), second)

    def inverse(self, displacement: Array, *, tolerance: float = 1e-3, iterations: int = 50) -> Tensor:
        """The v for which v(x) + u(x + v(x)) = 0, to `tolerance` voxels. Warns where u folds and has none."""
        u, ndim = self._field(displacement), self.grid.ndim
        scale = self.grid.to_index()[0].to(u).reshape(-1, *[1] * ndim)

        def miss(v: Tensor) -> tuple[Tensor, Tensor]:
            error = v + self._carry(u, v)
            return error, (error.detach() * scale).square().sum(-ndim - 1, keepdim=True).sqrt()

        v, pace = torch.zeros_like(u), torch.ones((), dtype=u.dtype, device=u.device)
        with torch.no_grad():
            error, distance = miss(v)
            # The plain iteration is cheap, but fails at large strain or rotation. Newton's method takes over.
            while (worst := float(distance.max()) if distance.numel() else 0) > tolerance:
                trial_error, trial_distance = miss(trial := v - error)
                if not trial_distance.max() < 0.7 * worst:
                    break
                v, error, distance = trial, trial_error, trial_distance
            for _ in range(checks.count(iterations, "iterations")):
                if not (distance > tolerance).any():
                    break
                trial = v - pace * self._newton(u, v, error)
                trial_error, trial_distance = miss(trial)
                better = trial_distance < distance
                v, error = trial.where(better, v), trial_error.where(better, error)
                distance, pace = torch.minimum(trial_distance, distance), (pace / 2).where(~better, 1)
        if (distance > max(0.1, tolerance)).any():
            warnings.warn(
                f"the inverse displacement misses by up to {distance.max():.2g} voxels; "
                "the displacement folds there, or is too rough to invert",
                stacklevel=2,
            )
        if not (u.requires_grad and torch.is_grad_enabled()):
            return v
        # The implicit function theorem: at the solution, the derivative is that of one exact Newton step.
        error = miss(v)[0]
        return v - self._newton(u.detach(), v, error - error.detach())

    def _newton(self, u: Tensor, v: Tensor, error: Tensor) -> Tensor:
        """Solves (I + ∇u(x + v)) step = error by Cramer's rule."""
        axis = -self.grid.ndim - 1
        carried, pull_back = torch.func.vjp(lambda at: self._carry(u, at), v)[:2]
        units = torch.eye(-axis - 1).to(u).reshape(-1, -axis - 1, *[1] * self.grid.ndim)
        rows = kernels.plus_identity([pull_back(unit.expand_as(carried))[0].unbind(axis) for unit in units])
        determinant = kernels.determinant(rows)
        determinant = determinant.where(determinant.abs() > 1e-3, 1)
        steps = []
        for i in range(len(rows)):
            replaced = [[*row[:i], e, *row[i + 1 :]] for row, e in zip(rows, error.unbind(axis), strict=True)]
            steps.append(kernels.determinant(replaced) / determinant)
        return torch.stack(steps, axis)

    def _field(self, displacement: Array) -> Tensor:
        return checks.ending_in(displacement, (self.grid.ndim, *self.grid.shape), "displacement")

    def _pair(self, image: Array, displacement: Array) -> tuple[Tensor, Tensor]:
        image = checks.ending_in(image, self.grid.shape, "image")
        return image, self._field(displacement).to(image)

    def gradient(self, displacement: Tensor) -> list[list[Tensor]]:
        """Central differences, [component][axis]."""
        axes = list(zip(range(-self.grid.ndim, 0), self.grid.shape, self.grid.voxel_size, strict=True))
        return [
            [
                torch.gradient(u, spacing=size, dim=axis)[0] if n > 1 else torch.zeros_like(u)
                for axis, n, size in axes
            ]
            for u in displacement.unbind(-self.grid.ndim - 1)
        ]

    def _points(self, displacement: Tensor, held: bool = False) -> Tensor:
        """x + u in voxel indices, (..., component, point); if `held`, no further out than the grid's edge."""
        ndim, sizes = self.grid.ndim, self.grid.voxel_size
        if not held and len(set(sizes)) == 1 and math.prod(self.grid.shape) <= SMALL and not is_transient():
            indices = _indices(self.grid.shape, displacement.dtype, displacement.device)
            return indices.add(displacement.flatten(-ndim), alpha=1 / sizes[0])
        points = []
        for axis, u in enumerate(displacement.unbind(-ndim - 1)):
            n = self.grid.shape[axis]
            index = torch.arange(n, dtype=u.dtype, device=u.device).reshape(-1, *[1] * (ndim - 1 - axis))
            point = torch.add(index, u, alpha=1 / sizes[axis])
            if held and torch.is_grad_enabled():  # No derivative on the far edge, where the zeros begin.
                point = point.where(point < n - 1, point.detach())
            points.append(point.clamp(0, n - 1) if held else point)
        return torch.stack(points, -ndim - 1).flatten(-ndim)

    def _carry(self, field: Tensor, displacement: Tensor) -> Tensor:
        """field(x + u(x)), linearly: a cubic would overshoot where the field is held at the edge."""
        return Warping(self.grid.shape, self._points(displacement, held=True).unsqueeze(-3))(field)

    def extra_repr(self) -> str:
        return f"{self.grid}, {self.interpolation}" + ", conserve_mass=True" * self.conserve_mass


@lru_cache(maxsize=16)
def _indices(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """(component, voxel)"""
    return torch.cartesian_prod(*(torch.arange(n, dtype=dtype, device=device) for n in shape)).T.contiguous()
