"""A neural image under a neural motion field, to be fitted to one scan."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from tomoflow import Grid, Motion, Scan
from tomoflow.motion import bases, laws

FADE_IN_WIDTH = 1 / 8  # A Fourier feature fades in while the detail grows by this much.
SOFTPLUS_SHARPNESS = 10

# The fields' `cycles`: for the image from its size, and for the motion along time and each axis of space.
IMAGE_VOXELS_PER_CYCLE = 16
MOTION_CYCLES_IN_TIME = 0.15
MOTION_CYCLES_IN_SPACE = 0.4


class Field(nn.Module):
    """A perceptron on random Fourier features (Tancik et al., 2020) of coordinates from −1 to 1.

    Until it is trained, it is zero everywhere.

    Args:
        cycles: For each coordinate, the typical number of cycles that a feature makes across its range.
        outputs: The number of values at each point.
        width: The number of random frequencies, and of units in each of the two hidden layers.
    """

    frequencies: Tensor

    def __init__(self, cycles: list[float], outputs: int, width: int) -> None:
        super().__init__()
        coordinates = len(cycles)
        # A coordinate's range is 2, so one cycle across it is an angular frequency of π.
        frequencies = math.pi * torch.randn(width, coordinates) * torch.tensor(cycles)
        self.register_buffer("frequencies", frequencies)
        output_layer = nn.Linear(width, outputs)
        for parameter in output_layer.parameters():
            nn.init.zeros_(parameter)
        features = coordinates + 2 * width  # The point itself, and a sine and a cosine for each frequency.
        self.layers = nn.Sequential(
            nn.Linear(features, width),
            nn.GELU(),
            nn.Linear(width, width),
            nn.GELU(),
            output_layer,
        )

    def forward(self, points: Tensor, detail: float = 1.0) -> Tensor:
        """Evaluates the field.

        Args:
            points: (..., coordinate), each from −1 to 1.
            detail: The highest frequency that counts in full, as a share of the highest of all. Features
                above it fade out. From 1 on, all count in full.

        Returns:
            The values, (..., output).
        """
        phases = points @ self.frequencies.T
        magnitudes = self.frequencies.norm(dim=1)
        relative_frequencies = magnitudes / magnitudes.max()
        weights = ((detail - relative_frequencies) / FADE_IN_WIDTH + 1).clamp(0, 1)
        features = torch.cat([points, weights * phases.sin(), weights * phases.cos()], -1)
        return self.layers(features)


class NeuralScene(nn.Module):
    """An image and its motion, each given by a `Field`, in 2D or 3D.

    The motion field is evaluated on a lattice in space and time. Its values there are the coefficients of a
    B-spline motion, which is zero at the scan's first time.

    Args:
        scan: The scan to be fitted. Only its grid and its times are used.
        peak: About the image's largest value, in attenuation per unit length.
        nodes: The number of the lattice's nodes along each axis of space.
        knots: The number of the lattice's times, spread evenly from the scan's first to its last.
        width: The width of both fields. See `Field`.

    Attributes:
        motion: The basis and the laws to which the coefficients from `forward` belong.
        image_field: The network from a position to the image.
        motion_field: The network from a time and a position to the motion.
    """

    voxels: Tensor
    nodes: Tensor

    def __init__(self, scan: Scan, peak: float, nodes: int = 9, knots: int = 9, width: int = 64) -> None:
        super().__init__()
        grid = scan.grid
        self.peak = peak
        self.half_extent = max(grid.extent) / 2
        times = torch.linspace(float(scan.times.min()), float(scan.times.max()), knots, dtype=torch.float64)
        self.motion = Motion(grid, bases.BSpline(nodes), laws.Spline(times))
        self.motion.requires_grad_(False)

        image_cycles = [size / IMAGE_VOXELS_PER_CYCLE for size in grid.shape]
        motion_cycles = [MOTION_CYCLES_IN_TIME] + [MOTION_CYCLES_IN_SPACE] * grid.ndim
        self.image_field = Field(image_cycles, outputs=1, width=width)
        self.motion_field = Field(motion_cycles, outputs=grid.ndim, width=width)

        self.register_buffer("voxels", _voxel_coordinates(grid), persistent=False)
        time_axis = torch.linspace(-1, 1, knots)
        space_axes = [torch.linspace(-1, 1, nodes)] * grid.ndim
        lattice = torch.stack(torch.meshgrid(time_axis, *space_axes, indexing="ij"), -1)
        self.register_buffer("nodes", lattice[1:], persistent=False)  # The first time has no coefficients.

    def forward(self, detail: float = 1.0) -> tuple[Tensor, Tensor]:
        """Evaluates the image and the motion.

        Args:
            detail: How fine the image may be, from 0 to 1. See `Field.forward`.

        Returns:
            The image, of the grid's shape, in attenuation per unit length. Then the coefficients of
            `motion`, (knots − 1, component, *nodes), in the grid's unit of length.
        """
        values = self.image_field(self.voxels, detail)[..., 0]
        image = self.peak * softplus(values, beta=SOFTPLUS_SHARPNESS)
        # The field is the mean velocity since the start, so the simplest one is a steady motion.
        elapsed = (self.nodes[..., :1] + 1) / 2  # From 0 to 1.
        displacements = self.half_extent * elapsed * self.motion_field(self.nodes)
        return image, displacements.movedim(-1, 1)


def _voxel_coordinates(grid: Grid) -> Tensor:
    """Returns the voxels' centres (*shape, coordinate), scaled so that the grid runs from −1 to 1."""
    return (2 * grid.points().movedim(0, -1) / torch.tensor(grid.extent)).float()
