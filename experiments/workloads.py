"""The work that the benchmarks time."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tomoflow import Geometry, Motion, Projector, Scan, methods
from tomoflow.motion import bases, laws


class Workload:
    """A smooth, lopsided image, one turn of views, and a B-spline whose nodes move by 2% of the side."""

    def __init__(self, beam: str, size: int, views: int | None = None, device: str = "cpu") -> None:
        views = views or (180 if beam == "cone" else 300)
        angles = torch.arange(views, dtype=torch.float64) * 2 * math.pi / views
        columns = size * 75 // 64
        distances: dict[str, Any] = {
            "source_distance": 3 * size,
            "detector_distance": 1.5 * size,
            "pixel_size": 1.5,
        }
        if beam == "parallel":
            self.geometry = Geometry.parallel(angles, (size, size), columns)
        elif beam == "fan":
            self.geometry = Geometry.fan(angles, (size, size), columns, **distances)
        else:
            self.geometry = Geometry.cone(angles, (size,) * 3, (size, size), **distances)
        grid = self.geometry.grid
        generator = torch.Generator().manual_seed(0)
        nodes = 0.02 * size * torch.randn(1, grid.ndim, *[5] * grid.ndim, generator=generator)
        self.motion = Motion(grid, bases.BSpline(5), laws.Linear(), nodes).to(device)
        points = grid.points().float() / size
        ball = (1 - points.square().sum(0) / 0.4**2).clamp(min=0)
        self.image = (ball.square() * (2 + (9 * points[0] + 14 * points[-1] + 5 * points[1]).sin())).to(
            device
        )
        self.still = Projector(self.geometry)
        self.moving = Projector(self.geometry, self.motion)
        self.projections = self.still(self.image)

    @property
    def samples(self) -> int:
        """Rays times planes, whether or not they meet."""
        return self.projections.numel() * len(self.image)

    def hits(self, name: str) -> float:
        """About how many samples of that call fall within the image."""
        if name == "FDK":
            return self.geometry.views * self.image.numel()
        beam = self.geometry.direction
        lengths = self.still(torch.ones_like(self.image)).flatten(1).sum(1).cpu()
        return float((lengths * beam.abs().amax(1) / beam.norm(dim=1)).sum())

    def calls(self) -> dict[str, Callable[[], Tensor]]:
        image = self.image
        projections = self.projections
        scan = Scan(self.projections, self.geometry)
        predicted = self.moving(image)
        calls = {
            "forward": lambda: self.still(image),
            "transpose": lambda: self.still.T(projections),
            "FDK": lambda: methods.fbp(scan).image,
            "moving forward": torch.no_grad()(lambda: self.moving(image)),
            "moving transpose": torch.no_grad()(lambda: self.moving.T(projections)),
            "motion gradient": lambda: torch.autograd.grad(
                predicted, self.motion.coefficients, projections, retain_graph=True
            )[0],
        }
        return {name: call for name, call in calls.items() if name != "FDK" or self.geometry.beam == "cone"}
