"""A neural image under a neural motion field, to be fitted to one scan."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from tomoflow import Grid, Motion, Scan
from tomoflow.motion import bases, laws


class Field(nn.Module):
    """A perceptron on random Fourier features (Tancik et al., 2020) of coordinates from −1 to 1.

    `cycles` holds, for each coordinate, the typical number of cycles across its range.
    """

    frequencies: Tensor

    def __init__(self, cycles: list[float], outputs: int, width: int) -> None:
        super().__init__()
        self.register_buffer("frequencies", math.pi * torch.randn(width, len(cycles)) * torch.tensor(cycles))
        last = nn.Linear(width, outputs)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.layers = nn.Sequential(
            nn.Linear(2 * width + len(cycles), width), nn.GELU(), nn.Linear(width, width), nn.GELU(), last
        )

    def forward(self, points: Tensor, detail: float = 1.0) -> Tensor:
        """(..., output) at `points` (..., coordinate). Below a `detail` of 1, fine features fade out."""
        phases = points @ self.frequencies.T
        sizes = self.frequencies.norm(dim=1)
        # A feature fades in while the detail grows by an eighth.
        fading = (8 * (detail - sizes / sizes.max()) + 1).clamp(0, 1)
        return self.layers(torch.cat([points, fading * phases.sin(), fading * phases.cos()], -1))


class NeuralScene(nn.Module):
    """Gives an image, and the coefficients of `motion`: the field's values on a lattice in space and time.

    The motion is zero at the scan's first time. `peak` is about the image's largest value.
    """

    voxels: Tensor
    nodes: Tensor

    def __init__(self, scan: Scan, peak: float, nodes: int = 9, knots: int = 9, width: int = 64) -> None:
        super().__init__()
        grid = scan.grid
        self.peak = peak
        self.reach = max(grid.extent) / 2
        times = torch.linspace(float(scan.times.min()), float(scan.times.max()), knots, dtype=torch.float64)
        self.motion = Motion(grid, bases.BSpline(nodes), laws.Spline(times))
        self.motion.requires_grad_(False)
        self.image_field = Field([size / 16 for size in grid.shape], 1, width)
        self.motion_field = Field([0.15] + [0.4] * grid.ndim, grid.ndim, width)
        self.register_buffer("voxels", _points(grid), persistent=False)
        axes = [torch.linspace(-1, 1, count) for count in (knots, *[nodes] * grid.ndim)]
        lattice = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        self.register_buffer("nodes", lattice[1:], persistent=False)  # The first time has no coefficients.

    def forward(self, detail: float = 1.0) -> tuple[Tensor, Tensor]:
        image = self.peak * softplus(self.image_field(self.voxels, detail)[..., 0], beta=10)
        # The field is the mean velocity since the start, so the simplest one is a steady motion.
        elapsed = (self.nodes[..., :1] + 1) / 2
        return image, (self.reach * elapsed * self.motion_field(self.nodes)).movedim(-1, 1)


def _points(grid: Grid) -> Tensor:
    return (2 * grid.points().movedim(0, -1) / torch.tensor(grid.extent)).float()
