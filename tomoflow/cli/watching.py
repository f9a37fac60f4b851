"""What follows a run while it lasts: a progress bar, and a log."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from tqdm import tqdm

from tomoflow.report import TensorBoard
from tomoflow.result import Callback, Progress
from tomoflow.result.progress import FiguresOnly


def open_log(logdir: Path | None, truth: Path | None) -> TensorBoard | None:
    """The log that --logdir and --truth ask for, if they do."""
    if logdir is None:
        if truth is not None:
            raise ValueError("--truth is only for the log; pass --logdir too")
        return None
    if truth is None:
        return TensorBoard(logdir)
    try:
        with np.load(truth, allow_pickle=False) as known:
            frames = known["frames"]
            times = known["frame_times"]
    except (KeyError, ValueError, TypeError, EOFError, BadZipFile):
        raise ValueError(f"--truth must be an .npz with frames and frame_times, and {truth} is not") from None
    return TensorBoard(logdir, frames=frames, frame_times=times)


def together(*callbacks: Callback) -> Callback:
    """One callback that calls each of these in turn. Any of them may be None."""
    given = [callback for callback in callbacks if callback]
    if len(given) < 2:
        return given[0] if given else None

    def call_each(progress: Progress) -> None:
        for callback in given:
            callback(progress)

    return call_each


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Callback]:
    """A callback that draws a bar. It appears with the first report, so that an early error stands alone."""
    bar: tqdm | None = None

    def show(progress: Progress) -> None:
        nonlocal bar
        if bar is None:
            bar = tqdm(
                total=100,
                miniters=0,
                bar_format="{desc:<20}{percentage:3.0f}%|{bar}| {elapsed}{postfix}",
                leave=False,
            )
        bar.set_description_str(progress.stage, refresh=False)
        bar.set_postfix_str(f"residual {progress.values['residual']:.2%}", refresh=False)
        bar.n = round(100 * progress.fraction)
        bar.update(0)

    try:
        yield None if quiet else FiguresOnly(show)
    finally:
        if bar is not None:
            bar.close()
