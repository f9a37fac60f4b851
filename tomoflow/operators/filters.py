"""The ramp filter of filtered backprojection."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

# Each window is a function of the frequency, in cycles per pixel.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ram-lak": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(torch.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(2 * torch.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(2 * torch.pi * f),
}


def extended(rows: Tensor, margin: int) -> Tensor:
    """Rows with `margin` more pixels on each side, which fall smoothly to zero.

    A row that ends above zero has been cut off, and its edge would filter to a bright rim.
    """
    fade = min(margin, math.ceil(rows.shape[-1] / 2))
    falling = torch.cos(torch.arange(1, fade + 1).to(rows) / (fade + 1) * torch.pi / 2).square()
    joined = torch.cat([rows[..., :1] * falling.flip(0), rows, rows[..., -1:] * falling], -1)
    return pad(joined, (margin - fade, margin - fade))


def ramp_filtered(rows: Tensor, window: str) -> Tensor:
    """Rows of unit pixels convolved with the windowed ramp, and zero beyond their ends."""
    size = rows.shape[-1]
    padded = min(factor * 2 ** math.ceil(math.log2(max(2 * size / factor, 2))) for factor in (1, 3, 5))
    # Sampled in space (Kak and Slaney, 1988): sampling |f| itself would lose the image's mean.
    offset = torch.fft.fftfreq(padded, 1 / padded, dtype=torch.float64).round()
    kernel = torch.where(offset % 2 == 1, -1 / (torch.pi * offset) ** 2, (offset == 0) / 4)
    response = torch.fft.rfft(kernel).real * WINDOWS[window](torch.fft.rfftfreq(padded, dtype=torch.float64))
    return torch.fft.irfft(torch.fft.rfft(rows, padded) * response.to(rows), padded)[..., :size]
