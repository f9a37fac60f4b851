"""Forward differences of an image."""

from dataclasses import dataclass

from torch import Tensor

from tomoflow.grid import Grid


@dataclass(frozen=True)
class Differences:
    """The gradient, (component, *shape), per length of the smallest voxel side. It is zero at the far edge."""

    grid: Grid

    def __call__(self, image: Tensor) -> Tensor:
        out = image.new_zeros(image.ndim, *image.shape)
        for axis, scale in enumerate(self._scales()):
            out[axis].narrow(axis, 0, image.shape[axis] - 1).add_(image.diff(dim=axis), alpha=scale)
        return out

    def T(self, gradient: Tensor) -> Tensor:
        out = gradient.new_zeros(gradient.shape[1:])
        for axis, scale in enumerate(self._scales()):
            inner = out.shape[axis] - 1
            flow = gradient[axis].narrow(axis, 0, inner)
            out.narrow(axis, 1, inner).add_(flow, alpha=scale)
            out.narrow(axis, 0, inner).sub_(flow, alpha=scale)
        return out

    @property
    def norm_squared(self) -> float:
        """An upper bound."""
        return sum(4 * scale**2 for scale in self._scales())

    def _scales(self) -> list[float]:
        return [min(self.grid.voxel_size) / size for size in self.grid.voxel_size]
