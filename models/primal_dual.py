"""An unrolled primal-dual network after Adler and Öktem (2018), through each sample's own motion."""

import torch
from torch import Tensor, nn

from tomoflow import Projector


class PrimalDual(nn.Module):
    """From projections (batch, view, *detector) to reference images (batch, *shape), in 2D or 3D.

    Each of the `iterations` updates a dual variable on the detector, and `memory` channels on the image, by
    small convolutional networks. Images are expected to be about 1 at most. The motion enters only through
    the projector, so the weights hold nothing that is particular to one motion.
    """

    def __init__(self, projector: Projector, iterations: int = 8, width: int = 24, memory: int = 4) -> None:
        super().__init__()
        self.projector = projector
        self.memory = memory
        geometry = projector.geometry
        ndim = geometry.grid.ndim
        self.duals = nn.ModuleList(_Update(ndim, 3, width // 3, 1) for _ in range(iterations))
        self.primals = nn.ModuleList(_Update(ndim, memory + 1, width, memory) for _ in range(iterations))
        self.steps = nn.Parameter(torch.full((iterations,), 0.5))
        with torch.no_grad():
            self.length = float(projector(torch.ones(geometry.grid.shape)).max())
            # So that the filtered step has a norm of 1, by the power method.
            x = torch.randn(geometry.grid.shape, generator=torch.Generator().manual_seed(0))
            for _ in range(10):
                x = projector.T(_ramp(projector(x / x.norm()) / self.length))
            self.norm = float(x.norm())

    def forward(self, projections: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """`coefficients` (batch, law, ...) are each sample's motion. Without them it is the projector's."""
        A = self.projector.bind(projections, coefficients)
        measured = projections / self.length
        primal = projections.new_zeros(len(projections), self.memory, *self.projector.geometry.grid.shape)
        dual = torch.zeros_like(measured)
        for update_dual, update_primal, step in zip(self.duals, self.primals, self.steps, strict=True):
            # Untrained, both updates are zero, which leaves an iterated filtered backprojection.
            residual = measured - A(primal[:, 0]) / self.length
            dual = residual + update_dual(torch.stack([dual, residual, measured], 1))[:, 0]
            downhill = (A.T(_ramp(dual)) / self.norm)[:, None]
            primal = primal + 3 * step * downhill
            primal = primal + update_primal(torch.cat([primal, 3 * downhill], 1))
        return primal[:, 0]


class _Update(nn.Sequential):
    def __init__(self, ndim: int, inputs: int, width: int, outputs: int) -> None:
        convolution = nn.Conv2d if ndim == 2 else nn.Conv3d
        first = convolution(inputs, width, 3, padding=1)
        middle = convolution(width, width, 3, padding=1)
        last = convolution(width, outputs, 3, padding=1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        super().__init__(first, nn.ReLU(inplace=True), middle, nn.ReLU(inplace=True), last)
        self.layout = torch.channels_last if ndim == 2 else torch.channels_last_3d

    def forward(self, values: Tensor) -> Tensor:
        return super().forward(values.contiguous(memory_format=self.layout))


def _ramp(rows: Tensor) -> Tensor:
    """Evens out the projector's spectrum, up to the frequency where few views no longer overlap."""
    size = 2 * rows.shape[-1]
    views = rows.shape[1]
    response = torch.fft.rfftfreq(size, device=rows.device).clamp(0.5 / size, views / size / 2)
    return torch.fft.irfft(torch.fft.rfft(rows.float(), size) * response, size)[..., : size // 2]
