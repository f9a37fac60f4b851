"""A result in motion."""

import os

import numpy as np
import torch
from PIL import Image

from tomoflow.result import Result, SequenceResult
from tomoflow.runtime import files

SIDE = 384  # Pixels of the picture, at least.
FRAMES, SECONDS = 24, 3.0


@torch.no_grad()
def animate(result: Result, path: str | os.PathLike[str]) -> None:
    """Writes a GIF of the object over the scan. Of a volume, it shows the slice that changes most."""
    if isinstance(result, SequenceResult):
        times = result.frame_times
    else:
        times = torch.linspace(float(result.times.min()), float(result.times.max()), FRAMES)
    first = result.frame(times[0])
    z: tuple[int, ...] = ()
    if first.ndim == 3:
        changes = sum(
            (result.frame(times[index]) - first).square().sum((1, 2)) for index in (len(times) // 2, -1)
        )
        z = (int(torch.argmax(changes + 1e-6 * first.square().sum((1, 2)))),)
    slices = np.stack([result.frame(time)[z].numpy(force=True) for time in times])
    greys = (255 * slices / (np.percentile(slices, 99.9) or 1.0)).clip(0, 255).astype(np.uint8)

    height, width = result.grid.extent[-2:]
    zoom = max(SIDE, *slices.shape[1:]) / max(height, width)
    size = max(round(zoom * width), 1), max(round(zoom * height), 1)
    pictures = [Image.fromarray(grey).resize(size, Image.Resampling.NEAREST) for grey in greys]
    with files.replacing(path) as draft:
        duration = max(1000 * SECONDS / len(pictures), 20)
        pictures[0].save(draft, "GIF", save_all=True, append_images=pictures[1:], duration=duration, loop=0)
