"""Line integrals through a still or moving image."""

from torch import Tensor, nn

from tomoflow.data.geometry import Geometry
from tomoflow.data.scan import nearest, view_times
from tomoflow.motion import Motion
from tomoflow.operators.projection import Projection, Rays
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


class Projector(nn.Module):
    """p(ray, t) = ∫ f(x + u(x, t)) dl, for images (..., *shape) and projections (..., view, *detector).

    It is differentiable in the image, in the motion's coefficients and in the geometry, and works in
    the precision and on the device of its input. `times` default to `view / views`.

    A call may bring `coefficients` to stand in for the motion's own, such as a network's output. Their batch
    dimensions broadcast with the input's, so each sample may move in its own way.

    With `frame_times` it takes sequences (..., frame, *shape), and each view reads the frame nearest to
    it in time. A frame may have any number of views, or none.
    """

    def __init__(
        self,
        geometry: Geometry,
        motion: Motion | None = None,
        times: Array | None = None,
        *,
        frame_times: Array | None = None,
    ) -> None:
        super().__init__()
        require_compatible(motion, geometry)
        self.geometry, self.motion, self.times = geometry, motion, view_times(times, geometry.views)
        self.frame_times = None if frame_times is None else checks.increasing(frame_times, "frame_times")
        self._rays = None if geometry.requires_grad else Rays(geometry)

    def forward(self, image: Array, coefficients: Array | None = None) -> Tensor:
        frames = () if self.frame_times is None else self.frame_times.shape
        image = checks.ending_in(image, (*frames, *self.geometry.grid.shape), "image")
        return self.bind(image, coefficients)(image)

    def T(self, projections: Array, coefficients: Array | None = None) -> Tensor:
        """The exact transpose."""
        projections = checks.ending_in(projections, self.geometry.projection_shape, "projections")
        return self.bind(projections, coefficients).T(projections)

    def bind(self, like: Tensor, coefficients: Array | None = None) -> Projection:
        """The linear map and its `T`, with the motion evaluated once, for tensors such as `like`."""
        projection = bind(self._rays or Rays(self.geometry), self.motion, self.times, like, coefficients)
        if self.frame_times is None:
            return projection
        return projection.of_sequence(nearest(self.frame_times, self.times), len(self.frame_times))

    def extra_repr(self) -> str:
        return repr(self.geometry)


def require_compatible(motion: Motion | None, geometry: Geometry) -> None:
    if motion is not None and not isinstance(motion, Motion):
        raise TypeError(
            f"motion must be a Motion, such as a result's .motion, but is {type(motion).__name__}"
        )
    if motion is not None and motion.grid.ndim != geometry.grid.ndim:
        raise ValueError(
            f"the motion is {motion.grid.ndim}D but the geometry is {geometry.grid.ndim}D; "
            "build the motion on geometry.grid"
        )


def bind(
    rays: Rays, motion: Motion | None, times: Tensor, like: Tensor, coefficients: Array | None = None
) -> Projection:
    """The projection along `rays` through a motion as it is now."""
    if motion is None:
        if coefficients is not None:
            raise ValueError("coefficients need a basis and a law; make the projector with a motion")
        return rays.through(None, like)
    require_compatible(motion, rays.geometry)
    return rays.through(motion.deformation(motion.amplitudes(times), motion.given(coefficients)), like)
