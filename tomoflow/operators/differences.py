"""Forward differences of an image."""

from dataclasses import dataclass

from torch import Tensor

from tomoflow.grid import Grid


@dataclass(frozen=True)
class Differences:
    """The gradient, (component, *shape), per smallest side of a voxel. It is zero at the far edge."""

    grid: Grid

    def __call__(self, image: Tensor) -> Tensor:
        return self.add(image, image.new_zeros(image.ndim, *image.shape), 1.0)

    def add(self, image: Tensor, to: Tensor, factor: float) -> Tensor:
        """Adds `factor` times the gradient, without a temporary."""
        for axis, scale in enumerate(self._scales()):
            inner = image.shape[axis] - 1
            part = to[axis].narrow(axis, 0, inner)
            part.add_(image.narrow(axis, 1, inner), alpha=factor * scale)
            part.sub_(image.narrow(axis, 0, inner), alpha=factor * scale)
        return to

    def T(self, gradient: Tensor, out: Tensor | None = None) -> Tensor:
        out = gradient.new_zeros(gradient.shape[1:]) if out is None else out.zero_()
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
