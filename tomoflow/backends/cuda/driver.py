"""Loads and launches kernels through the CUDA driver, in the context and on the stream that torch uses."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p
from typing import Any

MAJOR, MINOR = 75, 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_…
LANES, WARPS = 32, 4  # kLanes and kWarps in ops/cuda/grid.hpp


class Driver:
    """One GPU. `stream` gives the handle of the stream that is current in the calling thread."""

    def __init__(self, index: int, stream: Callable[[], int], library: str = "libcuda.so.1") -> None:
        self._library, self._stream, self._context = ctypes.CDLL(library), stream, c_void_p()
        device, major, minor = c_int(), c_int(), c_int()
        self._call("cuInit", 0)
        self._call("cuDeviceGet", byref(device), index)
        self._call("cuDeviceGetAttribute", byref(major), MAJOR, device)
        self._call("cuDeviceGetAttribute", byref(minor), MINOR, device)
        self._call("cuDevicePrimaryCtxRetain", byref(self._context), device)
        self.architecture = 10 * major.value + minor.value

    def load(self, image: bytes, names: list[str]) -> dict[str, c_void_p]:
        functions = {name: c_void_p() for name in names}
        with self._current():
            self._call("cuModuleLoadData", byref(module := c_void_p()), image)
            for name, function in functions.items():
                self._call("cuModuleGetFunction", byref(function), module, name.encode())
        return functions

    def launch(self, function: c_void_p, warps: int, argument: ctypes.Structure) -> None:
        """Queues at least so many warps, and returns at once. The driver copies the argument."""
        grid, block = (-(-warps // WARPS), 1, 1), (WARPS * LANES, 1, 1)
        arguments, stream = (c_void_p * 1)(ctypes.addressof(argument)), c_void_p(self._stream())
        with self._current():
            self._call("cuLaunchKernel", function, *grid, *block, 0, stream, arguments, None)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """A thread of autograd may have no context yet, and any thread may have another GPU's."""
        self._call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._call("cuCtxPopCurrent_v2", byref(c_void_p()))

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            self._library.cuGetErrorString(status, byref(text := c_char_p()))
            raise RuntimeError(f"{name} failed: {text.value.decode() if text.value else status}")
