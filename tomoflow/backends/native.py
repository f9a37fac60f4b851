"""Runs the kernels through the C++ in `ops/`."""

import ctypes
import math
import os
from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomoflow.backends.kernels import Backproject, Kernel, March, Sample, slopes
from tomoflow.backends.reference import Runner, SampleRunner, Tensors

LANE_BYTES = {"avx512": 64, "avx2": 32, "portable": 16}
FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC among Linux's process flags


@cache
def lanes() -> tuple[str, ...]:
    """The lane types that were built and that this processor runs, widest first."""
    if not find_spec("tomoflow.backends._portable"):
        raise ImportError(
            f"the kernels are not built in {Path(__file__).parent}; run `make build` in this checkout, "
            "or start Python in another folder to use an installed tomoflow"
        )
    widest = _module("portable").widest_lanes()
    return tuple(
        name
        for name, size in LANE_BYTES.items()
        if size <= widest and find_spec(f"tomoflow.backends._{name}")
    )


def folder() -> Path:
    """Where the build put the kernels and their sources."""
    return Path(_module("portable").__file__).parent


@cache
def _module(name: str) -> Any:
    return import_module(f"tomoflow.backends._{name}")


@cache
def _openmp(process: int) -> int:
    """The address through which the kernels borrow torch's OpenMP threads, or 0 to start their own.

    A forked process inherits the runtime's record of its threads but not the threads, and would hang.
    """
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if flags & FORKED_WITHOUT_EXEC or not torch.backends.openmp.is_available():
            return 0
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def _buffer(tensors: Tensor | Sequence[Tensor]) -> np.ndarray | list[Any]:
    if not isinstance(tensors, Tensor):
        return [_buffer(tensor) for tensor in tensors]
    array = tensors.numpy(force=True)
    shared = array.strides[0] == 0  # The kernels repeat a batch of one, so it need not be copied.
    return np.ascontiguousarray(array[:1] if shared else array)


class Native(Runner):
    """`apply` and `transpose` through the native functions of one name."""

    def __init__(self, kernel: Kernel, lane_type: str, name: str, *settings: Any) -> None:
        super().__init__(kernel)
        self.module, self.name, self.settings = _module(lane_type), name, settings

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._run("", x.new_zeros(len(x), *self.kernel.codomain), x, parameters)

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        return self._run("_transpose", y.new_zeros(len(y), *self.kernel.domain), y, parameters)

    def directly(
        self, x: Tensor, parameters: Tensors, batch: tuple[int, ...], own: int, transpose: bool
    ) -> Tensor:
        """Either, for any `batch` of x, whose `own` axes the parameters lead with: all of them, or none.

        NumPy reshapes far quicker than torch.
        """
        given = np.ascontiguousarray(x.numpy(force=True)).reshape(-1, *self._items[transpose])
        out = np.zeros((*batch, *(self.kernel.domain if transpose else self.kernel.codomain)), given.dtype)
        items, arrays = math.prod(batch[:own]), (np.ascontiguousarray(part.numpy()) for part in parameters)
        flat = [array.reshape(items, *array.shape[own:]) for array in arrays]
        self._call("_transpose" * transpose, given, flat, out.reshape(-1, *self._items[not transpose]))
        return torch.from_numpy(out)

    @cached_property
    def _items(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes that the native functions take for one item, of the domain and of the codomain."""
        return self.kernel.domain, self.kernel.codomain

    def _run(self, operation: str, out: Any, *inputs: Tensor | Sequence[Tensor]) -> Any:
        self._call(operation, *(_buffer(tensors) for tensors in (*inputs, out)))
        return out

    def _call(self, operation: str, *buffers: Any) -> None:
        kernels = self.module.float64 if buffers[0].itemsize == 8 else self.module.float32
        team = (torch.get_num_threads(), _openmp(os.getpid()))
        getattr(kernels, self.name + operation)(*buffers, *self.settings, team)


class NativeMarch(Native):
    """The native functions take the frames of a sequence as further items of the batch."""

    kernel: March

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._run("", x.new_zeros(len(x), *self.kernel.codomain), self._images(x), parameters)

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        out = y.new_zeros(len(y), *self.kernel.domain)
        self._run("_transpose", self._images(out), y, parameters)
        return out

    def push(self, x: Tensor, *parameters_then_changes: Tensor) -> Tensor:
        out, x = x.new_zeros(len(x), *self.kernel.codomain), self._images(x)
        return self._run(
            "_push", out, x, self._slopes(x), parameters_then_changes[:4], parameters_then_changes[4:]
        )

    def pull(self, x: Tensor, y: Tensor, *parameters: Tensor, by_rays: bool = True) -> Tensors:
        out, x = tuple(x.new_zeros(parameter.shape) for parameter in parameters), self._images(x)
        self._run(
            "_pull", out if by_rays else (x.new_empty(len(y), 0), *out[1:]), x, self._slopes(x), y, parameters
        )
        return out

    def pull_for(self, wanted: Sequence[bool]) -> Callable[..., Tensors]:
        return partial(self.pull, by_rays=any(wanted[:2]))

    @cached_property
    def _items(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.kernel.shape, self.kernel.codomain

    def _images(self, x: Tensor) -> Tensor:
        return x.flatten(0, -len(self.kernel.shape) - 1)

    def _slopes(self, x: Tensor) -> Tensor:
        return slopes(x) if self.kernel.smooth_derivative else x.new_empty(len(x), 0)


def _runs(kernel: March) -> list[list[tuple[int, int]]]:
    """For each frame, the ranges of the views that read it."""
    if kernel.frames is None:
        return [[(0, kernel.codomain[0])]]
    runs: list[list[tuple[int, int]]] = [[] for _ in range(kernel.domain[0])]
    end = 0
    for frame, views in groupby(kernel.frames):
        runs[frame].append((end, end := end + len(list(views))))
    return runs


class NativeSample(Native, SampleRunner):
    def gradient(self, x: Tensor, points: Tensor) -> Tensor:
        return self._run("_gradient", x.new_empty(points.shape), x, [points])


@lru_cache(maxsize=256)
def runner(kernel: Kernel, lane_type: str) -> Runner:
    match kernel:
        case March():
            bending = (kernel.origin, kernel.spacing, kernel.knot_stride, kernel.conserve_mass)
            return NativeMarch(kernel, lane_type, "project", bending, _runs(kernel))
        case Sample():
            return NativeSample(kernel, lane_type, "sample", kernel.cubic)
        case Backproject():
            return Native(kernel, lane_type, "backproject", kernel.spacing)
    return Runner(kernel)
