"""Chooses the code that runs the kernels: native on the CPU and on CUDA, plain torch elsewhere."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from tomoflow.backends import native
from tomoflow.backends.kernels import Kernel
from tomoflow.backends.reference import Runner
from tomoflow.runtime import checks

__all__ = ["available", "use"]

_chosen: ContextVar[str | None] = ContextVar("backend", default=None)


def available() -> tuple[str, ...]:
    """The backends that this processor runs, fastest first: 'avx512', 'avx2', 'portable', 'reference'."""
    return (*native.lanes(), "reference")


@contextmanager
def use(name: str) -> Iterator[None]:
    """Runs operators called in the block on one backend, as TOMOFLOW_BACKEND does for a whole process."""
    token = _chosen.set(checks.one_of(name, available(), "the backend"))
    try:
        yield
    finally:
        _chosen.reset(token)


def runner(kernel: Kernel, like: Tensor) -> Runner:
    """For tensors of one device and dtype. On a GPU, any backend but the reference means CUDA."""
    if not (name := _chosen.get() or os.environ.get("TOMOFLOW_BACKEND")):
        return _fastest(kernel, like, native.lanes()[0])
    if checks.one_of(name, available(), "TOMOFLOW_BACKEND") == "reference":
        return Runner(kernel)
    return _fastest(kernel, like, name)


def _fastest(kernel: Kernel, like: Tensor, lanes: str) -> Runner:
    if like.is_cpu:
        return native.runner(kernel, lanes)
    if like.is_cuda and not torch.version.hip:  # ROCm's devices call themselves cuda too.
        from tomoflow.backends import cuda

        return cuda.gpu(like.device).runner(kernel, like.dtype)
    return Runner(kernel)
