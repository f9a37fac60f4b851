"""A GPU on the host: the real entry points, argument packing and driver calls, over `driver.cpp`."""

import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch

from tomoflow.backends.cuda import Gpu
from tomoflow.backends.cuda.driver import Driver
from tomoflow.backends.cuda.nvrtc import Compiled

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "emulated"
STREAM = 0x7FFF_1234_5678  # Wider than an int, as a real handle is.


def library(sources, *linked):
    """Builds a shared library, unless it is built already, and returns its path.

    `sources` maps file names to their text. The first is compiled, and the others are its headers.
    """
    sources = {**sources, "intrinsics.hpp": (HERE / "intrinsics.hpp").read_text()}
    digest = hashlib.sha256(repr((sources, linked)).encode()).hexdigest()
    path = BUILD / f"{digest[:16]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text)
            flags = ["-std=c++17", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC", "-o", "draft.so"]
            main_source = next(iter(sources))
            command = [os.environ.get("CXX", "c++"), *flags, main_source, *linked]
            subprocess.run(command, cwd=folder, check=True)
            Path(folder, "draft.so").replace(path)
    return str(path)


@cache
def driver_library():
    return library({"driver.cpp": (HERE / "driver.cpp").read_text()})


class HostCompiler:
    """The host's C++ compiler in NVRTC's place.

    `fault` is a pair of texts. The second replaces the first in the headers, to plant a bug.
    """

    def __init__(self, fault=("", "")):
        self.name = f"host {driver_library()} {fault}"
        self.fault = fault

    def compile(self, source, headers, architecture):
        unpacking = [
            f'extern "C" void unpack_{name}(void** given) {{ {name}(*static_cast<{kind}*>(given[0])); }}'
            for name, kind in re.findall(r"(\w+)\(const (\w+) launch\)", source)
        ]
        main = "\n".join(['#include "intrinsics.hpp"', source, *unpacking])
        headers = {name: text.replace(*self.fault) for name, text in headers.items()}
        path = library({"entries.cpp": main, **headers}, driver_library())
        return Compiled(path.encode(), "")


def emulated(device="cpu", compiler=HostCompiler):
    """A `Gpu` that takes the tensors of `device` and runs its kernels on the host."""
    return Gpu(torch.device(device), lambda: Driver(0, lambda: STREAM, driver_library()), compiler)
