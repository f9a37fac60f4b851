"""The entry points of each launcher, compiled once and kept on disk."""

import ctypes
import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Protocol

import torch

from tomoflow.backends import native
from tomoflow.backends.cuda import arguments
from tomoflow.backends.cuda.driver import LANES, WARPS
from tomoflow.backends.cuda.nvrtc import OPTIONS, Compiled
from tomoflow.runtime import files

# Each launcher's operations, and the two variants that its last template argument tells apart.
LAUNCHERS = {
    "Projector": (("apply", "transpose", "push", "pull"), ("straight", "bent")),
    "Sampler": (("apply", "transpose", "gradient"), ("linear", "cubic")),
    "Backprojector": (("apply", "transpose"), ("still", "moved")),
}


class Compiler(Protocol):
    name: str

    def compile(self, source: str, headers: Mapping[str, str], architecture: int) -> Compiled: ...


@dataclass(frozen=True)
class Program:
    """All that is compiled together."""

    launcher: str
    dtype: torch.dtype
    ndim: int

    @property
    def struct(self) -> type[ctypes.Structure]:
        return arguments.struct(self.launcher, self.dtype, self.ndim)

    def entry(self, operation: str, variant: bool) -> str:
        return f"{LAUNCHERS[self.launcher][1][variant]}_{operation}"

    @property
    def entries(self) -> list[str]:
        return [
            self.entry(name, variant) for variant in (False, True) for name in LAUNCHERS[self.launcher][0]
        ]

    def source(self) -> str:
        operations, variants = LAUNCHERS[self.launcher]
        lines = [f'#include "{self.launcher.lower()}.hpp"']
        for variant, name in enumerate(variants):
            template = f"{arguments.REALS[self.dtype][0]}, {self.ndim}, {variant}"
            lines.append(f"using {name} = tomoflow::cuda::{self.launcher}<{template}>;")
            lines += [
                f'extern "C" __global__ void __launch_bounds__({WARPS * LANES}, 1) '
                f"{name}_{operation}(const {name} launch) {{ launch.{operation}(); }}"
                for operation in operations
            ]
        lines.append(f"static_assert(sizeof({name}) == {ctypes.sizeof(self.struct)});")
        lines += [
            f"static_assert(TF_OFFSET({name}, {field}) == {start} && sizeof({name}{{}}.{field}) == {size});"
            for field, start, size in arguments.layout(self.struct)
        ]
        return "\n".join(lines) + "\n"

    def image(self, compiler: Compiler, architecture: int) -> bytes:
        """From the cache if it is there and whole. A cache that cannot be written only costs time."""
        source = self.source()
        key = repr((source, headers(), compiler.name, OPTIONS, architecture)).encode()
        path = cache_folder() / f"{hashlib.sha256(key).hexdigest()[:32]}.bin"
        with suppress(OSError):
            kept = path.read_bytes()
            if hashlib.sha256(kept[32:]).digest() == kept[:32]:
                return kept[32:]
        image = compiler.compile(source, headers(), architecture).image
        with suppress(OSError, ValueError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with files.replacing(path) as draft:
                draft.write_bytes(hashlib.sha256(image).digest() + image)
        return image

    def __str__(self) -> str:
        return f"{self.launcher.lower()} in {self.ndim}D and {str(self.dtype).removeprefix('torch.')}"


PROGRAMS = [Program(name, dtype, ndim) for name in LAUNCHERS for dtype in arguments.REALS for ndim in (2, 3)]


@cache
def headers() -> dict[str, str]:
    """By name alone, since NVRTC is given texts and not folders."""
    paths = sorted((native.folder() / "ops").rglob("*.hpp"))
    return {path.name: re.sub(r'#include "\.\./', '#include "', path.read_text("utf-8")) for path in paths}


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TOMOFLOW_CACHE") or Path(home, "tomoflow"))
