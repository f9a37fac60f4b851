"""Finite differences of images, which may have batch dimensions."""

from dataclasses import dataclass

from torch import Tensor

from tomoflow.data.grid import Grid


@dataclass(frozen=True)
class Differences:
    """The gradient by forward differences, from images (..., *shape) to (component, ..., *shape).

    Its unit of length is the smallest side of a voxel. It is zero at the far edge.
    """

    grid: Grid

    def __call__(self, image: Tensor) -> Tensor:
        return self.add(image, image.new_zeros(self.grid.ndim, *image.shape), 1.0)

    def add(self, image: Tensor, to: Tensor, factor: float) -> Tensor:
        """Adds `factor` times the image's gradient to `to`, in place and without a temporary."""
        for axis, scale in enumerate(self._scales(), start=-self.grid.ndim):
            inner = image.shape[axis] - 1
            part = to[axis].narrow(axis, 0, inner)
            part.add_(image.narrow(axis, 1, inner), alpha=factor * scale)
            part.sub_(image.narrow(axis, 0, inner), alpha=factor * scale)
        return to

    def T(self, gradient: Tensor, out: Tensor | None = None) -> Tensor:
        """The transpose: minus the divergence. It overwrites `out`, if that is given."""
        out = gradient.new_zeros(gradient.shape[1:]) if out is None else out.zero_()
        for axis, scale in enumerate(self._scales(), start=-self.grid.ndim):
            inner = out.shape[axis] - 1
            flow = gradient[axis].narrow(axis, 0, inner)
            out.narrow(axis, 1, inner).add_(flow, alpha=scale)
            out.narrow(axis, 0, inner).sub_(flow, alpha=scale)
        return out

    @property
    def norm_squared(self) -> float:
        """An upper bound on the square of the operator's norm."""
        return sum(4 * scale**2 for scale in self._scales())

    def _scales(self) -> list[float]:
        return [min(self.grid.voxel_size) / size for size in self.grid.voxel_size]


@dataclass(frozen=True)
class CentralDifferences:
    """The gradient by central differences, from images (..., *shape) to (..., component, *shape).

    It is per unit of length, and zero at both edges.
    """

    grid: Grid

    def __call__(self, image: Tensor) -> Tensor:
        ndim = self.grid.ndim
        out = image.new_zeros(*image.shape[:-ndim], ndim, *self.grid.shape)
        for axis, inner, scale in self._axes():
            part = out.select(-ndim - 1, axis).narrow(axis, 1, inner)
            part.add_(image.narrow(axis, 2, inner), alpha=scale)
            part.sub_(image.narrow(axis, 0, inner), alpha=scale)
        return out

    def T(self, field: Tensor) -> Tensor:
        """The transpose: minus the divergence."""
        ndim = self.grid.ndim
        out = field.new_zeros(*field.shape[: -ndim - 1], *self.grid.shape)
        for axis, inner, scale in self._axes():
            part = field.select(-ndim - 1, axis).narrow(axis, 1, inner)
            out.narrow(axis, 2, inner).add_(part, alpha=scale)
            out.narrow(axis, 0, inner).sub_(part, alpha=scale)
        return out

    def _axes(self) -> list[tuple[int, int, float]]:
        """Each axis that has inner voxels, with their number and the factor of its differences."""
        axes = enumerate(zip(self.grid.shape, self.grid.voxel_size, strict=True), start=-self.grid.ndim)
        return [(axis, voxels - 2, 0.5 / size) for axis, (voxels, size) in axes if voxels > 2]
