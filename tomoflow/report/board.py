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
from tomoflow.report.common import MATERIAL_LEVEL
from tomoflow.report.picture import draw
from tomoflow.result import Progress, Result
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

COMPARED_SIZE = 48  # Voxels across the grid on which the displacement is compared with the truth.
SAMPLED_TIMES = 5  # At which it is compared. All but the first are also drawn.
# Pictures of a large scan are slow, and must not take more than a tenth of its time.
PERIOD_PER_PICTURE_TIME = 10


class TensorBoard:
    """A `callback` for any method that writes a log for TensorBoard, and a context that closes the log.

    It writes the values of every iteration. From time to time, and in `finish`, it also writes pictures of
    the image, the residual and the displacement, and the errors against any truth that it was given.
    The methods never see that truth.

    Args:
        logdir: The folder of the log.
        frames: (time, *shape): the true sample, in attenuation per unit of length.
        frame_times: (time,): the times of `frames`.
        motion: The true motion.
        every: The least number of seconds between pictures. They come more rarely where they would take over
            a tenth of the time. With 0, every iteration has them.

    Raises:
        ImportError: If TensorBoard is not installed.
        ValueError: If `frames` and `frame_times` differ in length, or `every` is negative.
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
        self.frame_times = checks.as_list(frame_times, "frame_times")
        self.motion = motion
        self.frames = None if frames is None else checks.as_tensor(frames, "frames")
        if self.frames is not None and self.frames.shape[:1] != self.frame_times.shape:
            raise ValueError(
                f"frames has shape {tuple(self.frames.shape)} but there are {len(self.frame_times)} "
                "frame_times; pass (time, *shape)"
            )
        self.every = checks.not_negative(every, "every")
        self.step = 0
        """The number of iterations that were logged."""
        self.writer = SummaryWriter(os.fspath(logdir))
        """The `SummaryWriter`, for anything else that belongs in the log."""
        self._pictures_due = -math.inf

    def __call__(self, progress: Progress) -> None:
        """Logs one iteration.

        Args:
            progress: What the method reports. Each of its values is logged as 'stage/name'.
        """
        for name, value in progress.values.items():
            self.writer.add_scalar(f"{progress.stage}/{name}", value, self.step)
        start = time.monotonic()
        if start >= self._pictures_due:
            self._log_estimate(progress.estimate)
            if self.every > 0:
                seconds_taken = time.monotonic() - start
                self._pictures_due = start + max(self.every, PERIOD_PER_PICTURE_TIME * seconds_taken)
        self.step += 1

    def finish(self, result: Result) -> None:
        """Logs the final result, with its picture, settings, verdict and notes.

        Args:
            result: What the method returned.
        """
        self._log_estimate(result)
        self.writer.add_figure("result", draw(result), self.step, close=False)
        record = {name: getattr(result, name) for name in ("method", "converged", "settings", "diagnostics")}
        settings = json.dumps(record, indent=2, default=float)
        self.writer.add_text("settings", f"```\n{settings}\n```", self.step)
        lines = [*result.verdict.splitlines(), *result.notes]
        if lines:
            self.writer.add_text("notes", "\n".join(f"    {line}" for line in lines), self.step)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.writer.close()

    @torch.no_grad()
    def errors(self, estimate: Result) -> dict[str, float]:
        """Compares an estimate with the truth that the log was given.

        Args:
            estimate: A result, which may be binned.

        Returns:
            Under 'frames', the relative error of the frames. Under 'displacement', the root mean square error
            of the displacement within the sample, in lengths. Each is there only if its truth was given.

        Raises:
            ValueError: If the true frames and the estimate differ in their number of dimensions.
        """
        errors = {}
        if self.frames is not None:
            errors["frames"] = _frame_error(estimate, self.frames, self.frame_times)
        if self.motion is not None:
            errors["displacement"] = _displacement_error(estimate, self.motion)
        return errors

    @torch.no_grad()
    def _log_estimate(self, estimate: Result) -> None:
        """Logs the errors, and pictures of the image, the residual and the displacement."""
        for name, value in self.errors(estimate).items():
            self.writer.add_scalar(f"error/{name}", value, self.step)
        image = _middle_plane(estimate.image, 0)
        self.writer.add_image("image", _scaled(image).clamp(min=0), self.step, dataformats="HW")
        if estimate.share.is_whole:  # The other processes are not here to help.
            # Projections are cut at a row of the detector. A registration's residual is a volume.
            axis = 0 if estimate.scan is None else 1
            residual = _middle_plane(estimate.residual, axis)
            self.writer.add_image("residual", _red_and_blue(residual), self.step)
        # A row for each component, and a column for each time.
        components = estimate.displacement(_sampled_times(estimate)[1:]).unbind(1)
        rows = [torch.cat([_middle_plane(field, 0) for field in component], 1) for component in components]
        self.writer.add_image("displacement", _red_and_blue(torch.cat(rows)), self.step)


def _frame_error(estimate: Result, true_frames: Tensor, times: Tensor) -> float:
    shape = true_frames.shape[1:]
    extent = estimate.grid.extent
    if len(shape) != len(extent):
        raise ValueError(f"the true frames are {len(shape)}D, but the image is {len(extent)}D")
    # The truth is as wide as the estimate, which may be binned, or reach further along z.
    voxel_ratio = extent[-1] / shape[-1] / estimate.grid.voxel_size[-1]
    true_grid = Grid(shape, [voxel_ratio * size for size in estimate.grid.voxel_size])
    frames = regridded(estimate.frame(times), estimate.grid, true_grid)
    return relative_error(frames, true_frames)


def _displacement_error(estimate: Result, true_motion: Motion) -> float:
    grid = estimate.grid.binned(max(max(estimate.grid.shape) / COMPARED_SIZE, 1))
    times = _sampled_times(estimate)
    displacement = regridded(estimate.displacement(times), estimate.grid, grid)
    error = displacement - true_motion.displacement(times, grid).to(displacement)
    frames = regridded(estimate.frame(times), estimate.grid, grid)
    in_sample = frames >= MATERIAL_LEVEL * frames.max()
    return float(error.square().sum(1)[in_sample].mean().sqrt())


def _sampled_times(estimate: Result) -> Tensor:
    first = float(estimate.times.min())
    last = float(estimate.times.max())
    return torch.linspace(first, last, SAMPLED_TIMES, dtype=torch.float64)


def _middle_plane(values: Tensor, axis: int) -> Tensor:
    if values.ndim == 2:
        return values
    return values.select(axis, values.shape[axis] // 2)


def _scaled(values: Tensor) -> Tensor:
    """The values over the largest of their magnitudes, on the CPU."""
    largest = float(values.abs().max()) or 1
    return (values / largest).cpu()


def _red_and_blue(values: Tensor) -> Tensor:
    """An RGB picture that is red above zero, white at zero, and blue below."""
    values = _scaled(values)
    red = 1 + values.clamp(max=0)
    green = 1 - values.abs()
    blue = 1 - values.clamp(min=0)
    return torch.stack([red, green, blue])
