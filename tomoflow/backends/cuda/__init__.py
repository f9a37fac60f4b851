"""Runs the kernels on CUDA tensors: compiled at first use, checked, and launched on torch's stream."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from threading import Lock
from typing import Any

import torch

from tomoflow.backends.cuda import selfcheck
from tomoflow.backends.cuda.driver import Driver
from tomoflow.backends.cuda.launching import Module
from tomoflow.backends.cuda.nvrtc import Nvrtc
from tomoflow.backends.cuda.programs import Compiler, Program
from tomoflow.backends.cuda.projector import Projector
from tomoflow.backends.cuda.samplers import Backprojector, Sampler
from tomoflow.backends.kernels import Backproject, Kernel, March, Sample
from tomoflow.backends.reference import Runner

RUNNERS: dict[type[Kernel], Any] = {March: Projector, Sample: Sampler, Backproject: Backprojector}


class Gpu:
    """The programs that are loaded on one device. Driver and compiler are opened when first needed."""

    def __init__(
        self, device: torch.device, driver: Callable[[], Driver], compiler: Callable[[], Compiler]
    ) -> None:
        self.device, self._driver, self._compiler = device, cache(driver), cache(compiler)
        self._modules: dict[tuple[Program, bool], Module | None] = {}
        self._lock, self._runner = Lock(), lru_cache(maxsize=1024)(self._made)

    def runner(self, kernel: Kernel, dtype: torch.dtype) -> Runner:
        """The reference's, after a warning, where the program does not compile or fails its check."""
        ndim = len(kernel.shape if isinstance(kernel, March) else kernel.domain)
        program = Program(RUNNERS[type(kernel)].__name__, dtype, ndim)
        with self._lock:
            # Sums that repeat are other code, and are checked on their own.
            if (key := (program, torch.are_deterministic_algorithms_enabled())) not in self._modules:
                self._modules[key] = self._trusted(program)
        module = self._modules[key]
        return Runner(kernel) if module is None else self._runner(kernel, module)

    def _made(self, kernel: Kernel, module: Module) -> Runner:
        return RUNNERS[type(kernel)](kernel, module, self.device)

    def _trusted(self, program: Program) -> Module | None:
        try:
            module = Module(program, self._driver(), self._compiler())
            # A thread of its own is outside any transform, autocast or inference mode of the caller's.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(selfcheck.check, program, lambda k: self._made(k, module), self.device).result()
        except (OSError, RuntimeError, AttributeError) as error:
            warnings.warn(
                f"the CUDA {program} cannot be used, so the much slower reference takes its place: {error}",
                stacklevel=2,
            )
            return None
        return module


@cache
def gpu(device: torch.device) -> Gpu:
    def driver() -> Driver:
        return Driver(device.index, lambda: torch.cuda.current_stream(device).cuda_stream)

    return Gpu(device, driver, Nvrtc)
