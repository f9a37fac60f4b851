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
from typing import NamedTuple, Protocol

import torch

from tomoflow.backends import native
from tomoflow.backends.cuda import arguments
from tomoflow.backends.cuda.driver import LANES, WARPS
from tomoflow.backends.cuda.nvrtc import OPTIONS, Compiled
from tomoflow.runtime import files

DIGEST_BYTES = 32  # A file in the cache begins with the SHA-256 digest of the rest.


class Launcher(NamedTuple):
    """What one of the structs in `ops/cuda/` can launch."""

    operations: tuple[str, ...]
    variants: tuple[str, str]
    """The names for the values false and true of its last template argument."""


LAUNCHERS = {
    "Projector": Launcher(("apply", "transpose", "push", "pull"), ("straight", "bent")),
    "Sampler": Launcher(("apply", "transpose", "gradient"), ("linear", "cubic")),
    "Backprojector": Launcher(("apply", "transpose"), ("still", "moved")),
}


class Compiler(Protocol):
    """NVRTC, or something that stands in for it."""

    name: str

    def compile(self, source: str, headers: Mapping[str, str], architecture: int) -> Compiled: ...


@dataclass(frozen=True)
class Program:
    """All that is compiled together: one launcher's operations, for one dtype and dimension."""

    launcher: str
    dtype: torch.dtype
    ndim: int

    @property
    def struct(self) -> type[ctypes.Structure]:
        return arguments.struct(self.launcher, self.dtype, self.ndim)

    def entry(self, operation: str, variant: bool) -> str:
        """The name of an operation's entry point, such as `bent_apply`."""
        return f"{LAUNCHERS[self.launcher].variants[variant]}_{operation}"

    @property
    def entries(self) -> list[str]:
        operations = LAUNCHERS[self.launcher].operations
        return [self.entry(operation, variant) for variant in (False, True) for operation in operations]

    def source(self) -> str:
        """The C++ of the entry points, with assertions that Python packs their argument as C++ does."""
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
        """The compiled code, from the cache on disk if it is there and whole.

        A cache that cannot be written only costs time.
        """
        source = self.source()
        key = repr((source, headers(), compiler.name, OPTIONS, architecture)).encode()
        path = cache_folder() / f"{hashlib.sha256(key).hexdigest()[:32]}.bin"
        with suppress(OSError):
            kept = path.read_bytes()
            image = kept[DIGEST_BYTES:]
            if hashlib.sha256(image).digest() == kept[:DIGEST_BYTES]:
                return image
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
    """The text of each C++ header, by file name alone, since NVRTC is given texts and not folders."""
    paths = sorted((native.folder() / "ops").rglob("*.hpp"))
    return {path.name: re.sub(r'#include "\.\./', '#include "', path.read_text("utf-8")) for path in paths}


def cache_folder() -> Path:
    """Where compiled programs are kept: in TOMOFLOW_CACHE, or else in the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TOMOFLOW_CACHE") or Path(home, "tomoflow"))
