"""Runs the kernels on CUDA tensors: compiled at first use, checked, and launched on torch's stream."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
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
        self.device = device
        self._driver = cache(driver)
        self._compiler = cache(compiler)
        self._modules: dict[tuple[Program, bool], Module | None] = {}
        self._lock = Lock()
        self._cached_runner = lru_cache(maxsize=1024)(self._new_runner)

    def runner(self, kernel: Kernel, dtype: torch.dtype) -> Runner:
        """The kernel's CUDA runner, or the reference if its program does not compile or fails its check."""
        if type(kernel) not in RUNNERS:
            return Runner(kernel)
        ndim = len(kernel.shape if isinstance(kernel, March) else kernel.domain)
        program = Program(RUNNERS[type(kernel)].__name__, dtype, ndim)
        # Deterministic sums run other code, which is checked on its own.
        key = (program, torch.are_deterministic_algorithms_enabled())
        with self._lock:
            if key not in self._modules:
                self._modules[key] = self._checked_module(program)
        module = self._modules[key]
        return Runner(kernel) if module is None else self._cached_runner(kernel, module)

    def _new_runner(self, kernel: Kernel, module: Module) -> Runner:
        return RUNNERS[type(kernel)](kernel, module, self.device)

    def _checked_module(self, program: Program) -> Module | None:
        """Loads a program and checks it against the reference. If either fails, warns and gives None."""
        try:
            module = Module(program, self._driver(), self._compiler())
            make_runner = partial(self._new_runner, module=module)
            # A thread of its own is outside any transform, autocast or inference mode of the caller's.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(selfcheck.check, program, make_runner, self.device).result()
        except (OSError, RuntimeError, AttributeError) as error:
            warnings.warn(
                f"the CUDA {program} cannot be used, so the much slower reference takes its place: {error}",
                stacklevel=2,
            )
            return None
        return module


@cache
def gpu(device: torch.device) -> Gpu:
    """The one `Gpu` of a CUDA device."""

    def driver() -> Driver:
        return Driver(device.index, lambda: torch.cuda.current_stream(device).cuda_stream)

    return Gpu(device, driver, Nvrtc)
