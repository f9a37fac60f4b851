"""The work that the benchmarks time."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tomoflow import Geometry, Grid, Motion, Projector, Scan, methods
from tomoflow.motion import bases, laws

CONE_VIEWS = 180
SLICE_VIEWS = 300
COLUMNS_PER_VOXEL = 600 / 512  # The width of a 2D scan's detector over that of its image.
NODES = 5  # Of the B-spline, along each axis.
NODE_DEVIATION = 0.02  # The standard deviation of a node's displacement, as a share of the side.
BALL_RADIUS = 0.4  # As a share of the side.
RIPPLE_LAST_AXIS = 14  # The wave vector of the ripple on the ball, in radians per side.
RIPPLE_FIRST_AXIS = 9
RIPPLE_SECOND_AXIS = 5


class Workload:
    """A smooth, asymmetric image, one turn of views, and a B-spline whose nodes move by 2% of the side.

    Args:
        beam: "parallel" or "fan" in 2D, or "cone" in 3D.
        size: The voxels along each side of the image.
        views: By default `CONE_VIEWS` for a cone, and otherwise `SLICE_VIEWS`.
        device: Where the image and the motion are kept.
    """

    def __init__(self, beam: str, size: int, views: int | None = None, device: str = "cpu") -> None:
        if not views:
            views = CONE_VIEWS if beam == "cone" else SLICE_VIEWS
        self.geometry = one_turn(beam, size, views)
        grid = self.geometry.grid
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(1, grid.ndim, *[NODES] * grid.ndim, generator=generator)
        coefficients = NODE_DEVIATION * size * draws
        self.motion = Motion(grid, bases.BSpline(NODES), laws.Linear(), coefficients).to(device)
        self.image = _rippled_ball(grid).to(device)
        self.still = Projector(self.geometry)
        self.moving = Projector(self.geometry, self.motion)
        self.projections = self.still(self.image)

    @property
    def samples(self) -> int:
        """The number of rays times the number of image planes, whether or not they meet."""
        return self.projections.numel() * len(self.image)

    def samples_inside(self, name: str) -> float:
        """Estimates how many samples of the call `name` fall within the image."""
        if name == "FDK":
            return self.geometry.views * self.image.numel()
        direction = self.geometry.direction
        length_per_view = self.still(torch.ones_like(self.image)).flatten(1).sum(1).cpu()
        # A ray takes one sample in each plane across the axis that is nearest to its direction.
        samples_per_length = direction.abs().amax(1) / direction.norm(dim=1)
        return float((length_per_view * samples_per_length).sum())

    def calls(self) -> dict[str, Callable[[], Tensor]]:
        """Returns the operations to time, by name."""
        scan = Scan(self.projections, self.geometry)
        predicted = self.moving(self.image)

        def motion_gradient() -> Tensor:
            coefficients = self.motion.coefficients
            (gradient,) = torch.autograd.grad(predicted, coefficients, self.projections, retain_graph=True)
            return gradient

        calls = {
            "forward": lambda: self.still(self.image),
            "transpose": lambda: self.still.T(self.projections),
            "FDK": lambda: methods.fbp(scan).image,
            "moving forward": torch.no_grad()(lambda: self.moving(self.image)),
            "moving transpose": torch.no_grad()(lambda: self.moving.T(self.projections)),
            "motion gradient": motion_gradient,
        }
        if self.geometry.beam != "cone":
            del calls["FDK"]
        return calls


def one_turn(beam: str, size: int, views: int) -> Geometry:
    """Returns evenly spaced views of an image with `size` voxels a side."""
    angles = torch.arange(views, dtype=torch.float64) * 2 * math.pi / views
    columns = int(size * COLUMNS_PER_VOXEL)
    if beam == "parallel":
        return Geometry.parallel(angles, (size, size), columns)
    # The magnification is 1.5, so a pixel is as wide as a voxel at the axis.
    lengths: dict[str, Any] = {
        "source_distance": 3 * size,
        "detector_distance": 1.5 * size,
        "pixel_size": 1.5,
    }
    if beam == "fan":
        return Geometry.fan(angles, (size, size), columns, **lengths)
    return Geometry.cone(angles, (size, size, size), (size, size), **lengths)


def _rippled_ball(grid: Grid) -> Tensor:
    """Returns a ball that fades smoothly to zero, with an oblique ripple between 1 and 3 on it."""
    points = grid.points().float() / grid.shape[0]
    ball = (1 - points.square().sum(0) / BALL_RADIUS**2).clamp(min=0)
    phase = RIPPLE_FIRST_AXIS * points[0] + RIPPLE_LAST_AXIS * points[-1] + RIPPLE_SECOND_AXIS * points[1]
    return ball.square() * (2 + phase.sin())
