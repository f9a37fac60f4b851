"""Loads and launches kernels through the CUDA driver, in the context and on the stream that torch uses."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p
from typing import Any

CAPABILITY_MAJOR = 75  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR
CAPABILITY_MINOR = 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR
LANES = 32  # The threads in a warp: kLanes in ops/cuda/grid.hpp.
WARPS = 4  # The warps in a block: kWarps in ops/cuda/grid.hpp.


class Driver:
    """One GPU. `stream` gives the handle of the stream that is current in the calling thread."""

    def __init__(self, index: int, stream: Callable[[], int], library: str = "libcuda.so.1") -> None:
        self._library = ctypes.CDLL(library)
        self._stream = stream
        self._context = c_void_p()
        device = c_int()
        major = c_int()
        minor = c_int()
        self._call("cuInit", 0)
        self._call("cuDeviceGet", byref(device), index)
        self._call("cuDeviceGetAttribute", byref(major), CAPABILITY_MAJOR, device)
        self._call("cuDeviceGetAttribute", byref(minor), CAPABILITY_MINOR, device)
        self._call("cuDevicePrimaryCtxRetain", byref(self._context), device)
        self.architecture = 10 * major.value + minor.value

    def load(self, image: bytes, names: list[str]) -> dict[str, c_void_p]:
        """Loads compiled code, and gives the handle of each named function in it."""
        module = c_void_p()
        functions = {name: c_void_p() for name in names}
        with self._current():
            self._call("cuModuleLoadData", byref(module), image)
            for name, function in functions.items():
                self._call("cuModuleGetFunction", byref(function), module, name.encode())
        return functions

    def launch(self, function: c_void_p, warps: int, argument: ctypes.Structure) -> None:
        """Queues at least so many warps, and returns at once. The driver copies the argument."""
        blocks = (warps + WARPS - 1) // WARPS
        grid = (blocks, 1, 1)
        block = (WARPS * LANES, 1, 1)
        shared_bytes = 0
        arguments = (c_void_p * 1)(ctypes.addressof(argument))
        stream = c_void_p(self._stream())
        with self._current():
            self._call("cuLaunchKernel", function, *grid, *block, shared_bytes, stream, arguments, None)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """Makes this GPU's context current. A thread of autograd may have none, and any thread another's."""
        self._call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._call("cuCtxPopCurrent_v2", byref(c_void_p()))

    def _call(self, name: str, *arguments: Any) -> None:
        status = getattr(self._library, name)(*arguments)
        if status:
            text = c_char_p()
            self._library.cuGetErrorString(status, byref(text))
            raise RuntimeError(f"{name} failed: {text.value.decode() if text.value else status}")
