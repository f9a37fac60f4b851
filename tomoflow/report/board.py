"""A log of any method for TensorBoard."""

import json
import math
import os
import time
from typing import Self

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.metrics import relative_error
from tomoflow.motion import Motion
from tomoflow.operators.resampling import regridded
from tomoflow.report.picture import draw
from tomoflow.result import Progress, Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

JUDGED_SIZE, JUDGED_TIMES = 48, 5  # Of the displacement that is compared with the truth.


class TensorBoard:
    """A `callback` for any method, and a context that closes the log.

    It writes each iteration's values. At most `every` so many seconds, and for the last one, it also writes
    the image, the residual, the displacement, and the errors against true `frames` (time, *shape) at
    `frame_times` and against a true `motion`. The methods never see those.
    """

    def __init__(
        self,
        logdir: str | os.PathLike[str],
        *,
        frames: Array | None = None,
        frame_times: Array = (0.0,),
        motion: Motion | None = None,
        every: float = 2.0,
    ) -> None:
        try:
            from torch.utils.tensorboard import SummaryWriter
        except ImportError as error:
            raise ImportError("a log needs TensorBoard; run: pip install tensorboard") from error
        self.frame_times, self.motion = checks.as_list(frame_times, "frame_times"), motion
        self.frames = None if frames is None else checks.as_tensor(frames, "frames")
        if self.frames is not None and self.frames.shape[:1] != self.frame_times.shape:
            raise ValueError(
                f"frames has shape {tuple(self.frames.shape)} but there are {len(self.frame_times)} "
                "frame_times; pass (time, *shape)"
            )
        self.every, self.step = checks.not_negative(every, "every"), 0
        """`step` counts the iterations that were logged."""
        self.writer = SummaryWriter(os.fspath(logdir))
        """For anything else that belongs in the log."""
        self._due = -math.inf

    def __call__(self, progress: Progress) -> None:
        for name, value in progress.values.items():
            self.writer.add_scalar(f"{progress.stage}/{name}", value, self.step)
        if (start := time.monotonic()) >= self._due:
            self._picture(progress.estimate)
            # Pictures of a large scan are slow, and must not take more than a tenth of its time.
            self._due = start + (self.every and max(self.every, 10 * (time.monotonic() - start)))
        self.step += 1

    def finish(self, result: Result) -> None:
        """Logs the result itself, with its picture and settings."""
        self._picture(result)
        self.writer.add_figure("result", draw(result), self.step, close=False)
        record = {name: getattr(result, name) for name in ("method", "converged", "settings", "diagnostics")}
        self.writer.add_text(
            "settings", f"```\n{json.dumps(record, indent=2, default=float)}\n```", self.step
        )
        if lines := [*result.verdict.splitlines(), *result.notes]:
            self.writer.add_text("notes", "\n".join(f"    {line}" for line in lines), self.step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.writer.close()

    @torch.no_grad()
    def errors(self, estimate: Result) -> dict[str, float]:
        """Of the frames, relative; and of the displacement, as a root mean square in the material."""
        errors, extent = {}, estimate.grid.extent
        if self.frames is not None:
            shape = self.frames.shape[1:]
            if len(shape) != len(extent):
                raise ValueError(f"the true frames are {len(shape)}D, but the image is {len(extent)}D")
            # The same place as the estimate's, which may be binned, or reach further along z.
            size = extent[-1] / shape[-1] / estimate.grid.voxel_size[-1]
            grid = Grid(shape, [size * voxel for voxel in estimate.grid.voxel_size])
            found = regridded(estimate.frame(self.frame_times), estimate.grid, grid)
            errors["frames"] = relative_error(found, self.frames)
        if self.motion is not None:
            grid = estimate.grid.binned(max(max(estimate.grid.shape) / JUDGED_SIZE, 1))
            times = _times(estimate)
            u = regridded(estimate.displacement(times), estimate.grid, grid)
            miss = u - self.motion.displacement(times, grid).to(u)
            frames = regridded(estimate.frame(times), estimate.grid, grid)
            errors["displacement"] = float(miss.square().sum(1)[frames >= 0.1 * frames.max()].mean().sqrt())
        return errors

    @torch.no_grad()
    def _picture(self, estimate: Result) -> None:
        for name, value in self.errors(estimate).items():
            self.writer.add_scalar(f"error/{name}", value, self.step)
        image, times = _plane(estimate.image, 0), _times(estimate)
        self.writer.add_image("image", _scaled(image).clamp(min=0), self.step, dataformats="HW")
        if estimate.share.is_whole:  # The other processes are not here to help.
            residual = _plane(estimate.residual, int(estimate.scan is not None))
            self.writer.add_image("residual", _signed(residual), self.step)
        # A row for each component, and a column for each time.
        rows = [
            torch.cat([_plane(u, 0) for u in row], 1) for row in estimate.displacement(times[1:]).unbind(1)
        ]
        self.writer.add_image("displacement", _signed(torch.cat(rows)), self.step)


def _times(estimate: Result) -> Tensor:
    first, last = float(estimate.times.min()), float(estimate.times.max())
    return torch.linspace(first, last, JUDGED_TIMES, dtype=torch.float64)


def _plane(values: Tensor, axis: int) -> Tensor:
    return values if values.ndim == 2 else values.select(axis, values.shape[axis] // 2)


def _scaled(values: Tensor) -> Tensor:
    return (values / (float(values.abs().max()) or 1)).cpu()


def _signed(values: Tensor) -> Tensor:
    """Red above zero, and blue below."""
    values = _scaled(values)
    return torch.stack([1 + values.clamp(max=0), 1 - values.abs(), 1 - values.clamp(min=0)])
