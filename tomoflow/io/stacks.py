"""Frames on disk, which are read only when asked for."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomoflow.io.setup import Setup
from tomoflow.runtime import checks

MOST_FRAMES = 10**7
BYTES_AT_ONCE = 2**25


class UnusableError(ValueError):
    """A file that opens, but does not hold what a scan needs."""


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Whatever a library raises on a damaged or foreign file becomes one line."""
    try:
        yield
    except (UnusableError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise UnusableError(
            f"cannot read {path}: it is cut short or damaged, or not {kind} ({cause})"
        ) from error


@dataclass(frozen=True)
class Stack:
    path: Path
    shape: tuple[int, int, int]
    """(frame, row, column)"""
    dtype: np.dtype
    frames: Callable[[np.ndarray, slice], np.ndarray]
    """From increasing indices, and some rows."""
    absent: str = ""
    """Why there is nothing to read, where a header stands alone."""

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf" or len(self.shape) != 3 or min(self.shape) < 1:
            raise UnusableError(
                f"{self.path} must hold images of real numbers, but holds {self.dtype} of shape {self.shape}"
            )
        require_plausible(self.shape, self.path)

    @classmethod
    def of(cls, path: Path, array: Callable[[], Any], axes: tuple[int, ...] | None = None) -> "Stack":
        """Of anything that indexes as an array, opened anew for each read so that no page of it stays.

        `axes` says which are the frames, rows and columns. Two axes are a sinogram's.
        """
        shape, dtype = (opened := array()).shape, opened.dtype
        if len(shape) not in (2, 3):
            raise UnusableError(
                f"the projections in {path} must be (view, column) or (view, row, column), "
                f"but have shape {shape}"
            )
        axes = axes or tuple(range(len(shape)))

        def frames(indices: np.ndarray, rows: slice) -> np.ndarray:
            run = indices[-1] - indices[0] + 1 == len(indices)
            picks = (
                slice(indices[0], indices[-1] + 1) if run else indices,
                *[rows] * (len(axes) - 2),
                slice(None),
            )
            values = np.array(array()[tuple(picks[axes.index(axis)] for axis in range(len(axes)))]).transpose(
                axes
            )
            return values if values.ndim == 3 else values[:, None]

        return cls(
            path, (shape[axes[0]], shape[axes[1]] if len(axes) == 3 else 1, shape[axes[-1]]), dtype, frames
        )

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, indices: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        if self.absent:
            raise UnusableError(self.absent)
        with parsing(self.path, "whole"):
            return self.frames(indices, rows)

    def only(self, kept: np.ndarray) -> "Stack":
        return replace(
            self,
            shape=(len(kept), *self.shape[1:]),
            frames=lambda indices, rows: self.frames(kept[indices], rows),
        )

    def transposed(self) -> "Stack":
        def frames(indices: np.ndarray, rows: slice) -> np.ndarray:
            return self.frames(indices, slice(None)).transpose(0, 2, 1)[:, rows]

        return replace(self, shape=(self.shape[0], self.shape[2], self.shape[1]), frames=frames)

    def sample(self, most: int) -> np.ndarray:
        """Indices that spread over the stack."""
        return np.unique(np.linspace(0, len(self) - 1, most).round().astype(int))

    def chunks(self, indices: np.ndarray) -> list[np.ndarray]:
        size = max(BYTES_AT_ONCE // (4 * math.prod(self.shape[1:])), 1)
        return [indices[first : first + size] for first in range(0, len(indices), size)]

    def rows_as_frames(self) -> "Stack":
        if self.shape[1] == 1:
            return self
        rows = self.read(np.arange(len(self))).reshape(-1, 1, self.shape[2])
        return Stack.of(self.path, lambda: rows)

    def thumbnails(self) -> np.ndarray:
        """(frame, patch): the means over up to 16 × 16 patches."""
        found = []
        for part in self.chunks(np.arange(len(self))):
            values = np.nan_to_num(self.read(part).astype(np.float32), posinf=0, neginf=0)
            for axis in (1, 2):
                patches = np.array_split(values, min(values.shape[axis], 16), axis)
                values = np.stack([patch.mean(axis) for patch in patches], axis)
            found.append(values.reshape(len(part), -1))
        return np.concatenate(found)

    def mean(self) -> np.ndarray:
        totals = (self.read(part).sum(0, np.float64) for part in self.chunks(np.arange(len(self))))
        return (sum(totals, np.zeros(())) / len(self)).astype(np.float32)


@dataclass(frozen=True)
class Raw:
    """What a reader finds in a file."""

    frames: Stack
    setup: Setup = field(default_factory=Setup)
    flats: Stack | float | None = None
    darks: Stack | None = None
    notes: tuple[str, ...] = ()
    flat: bool = False
    """Whether it is a 2D scan, whose one row is no axis of the detector."""


def require_plausible(shape: tuple[int, ...], path: Path) -> None:
    """Before anything of that size is made."""
    if shape[0] > MOST_FRAMES or 16 * 4 * math.prod(shape[1:]) > checks.memory():
        raise UnusableError(
            f"{path} claims {shape[0]} frames of {shape[1]} × {shape[2]} pixels, "
            f"{checks.gigabytes(4 * math.prod(shape))}; "
            f"up to {MOST_FRAMES} frames open, each in a sixteenth of the memory; check its header"
        )
