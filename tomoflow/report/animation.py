"""A result in motion."""

import os

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tomoflow.report.common import WHITE_PERCENTILE
from tomoflow.result import Result, SequenceResult
from tomoflow.runtime import files

LONGER_SIDE = 384  # Pixels of the picture, at least.
FRAMES = 24
TOTAL_MILLISECONDS = 3000.0
SHORTEST_FRAME_MILLISECONDS = 20
TIE_BREAK = 1e-6  # The weight of a slice's content, which decides where no slice changes.


@torch.no_grad()
def animate(result: Result, path: str | os.PathLike[str]) -> None:
    """Writes a looping GIF of the sample over the time of the scan.

    A sequence shows its own frames, and any other result 24 at even times.

    Args:
        result: What to show. Of a volume, the slice that changes most is shown.
        path: The file to write. One that exists is replaced.
    """
    if isinstance(result, SequenceResult):
        times = result.frame_times
    else:
        times = torch.linspace(float(result.times.min()), float(result.times.max()), FRAMES)
    cut = _liveliest_slice(result, times) if result.grid.ndim == 3 else ...
    slices = np.stack([result.frame(time)[cut].numpy(force=True) for time in times])
    white = np.percentile(slices, WHITE_PERCENTILE) or 1.0
    greys = (255 * slices / white).clip(0, 255).astype(np.uint8)

    height, width = result.grid.extent[-2:]
    zoom = max(LONGER_SIDE, *slices.shape[1:]) / max(height, width)
    size = (max(round(zoom * width), 1), max(round(zoom * height), 1))
    pictures = [Image.fromarray(grey).resize(size, Image.Resampling.NEAREST) for grey in greys]
    duration = max(TOTAL_MILLISECONDS / len(pictures), SHORTEST_FRAME_MILLISECONDS)
    with files.replacing(path) as draft:
        pictures[0].save(draft, "GIF", save_all=True, append_images=pictures[1:], duration=duration, loop=0)


def _liveliest_slice(result: Result, times: Tensor) -> int:
    """The slice in which the middle and the last frame differ most from the first."""
    first = result.frame(times[0])
    middle_change = (result.frame(times[len(times) // 2]) - first).square().sum((1, 2))
    last_change = (result.frame(times[-1]) - first).square().sum((1, 2))
    content = first.square().sum((1, 2))
    return int(torch.argmax(middle_change + last_change + TIE_BREAK * content))
