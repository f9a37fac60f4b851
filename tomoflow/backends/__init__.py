"""Chooses the code that runs the kernels: native lanes on the CPU, plain torch on any other device."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from tomoflow import checks
from tomoflow.backends import native
from tomoflow.backends.kernels import Kernel
from tomoflow.backends.reference import Runner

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


def runner(kernel: Kernel, device: torch.device) -> Runner:
    name = _chosen.get() or os.environ.get("TOMOFLOW_BACKEND") or available()[0]
    if checks.one_of(name, available(), "TOMOFLOW_BACKEND") == "reference" or device.type != "cpu":
        return Runner(kernel)
    return native.runner(kernel, name)
