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
    """A shared library of the first source, built once. The others are its headers."""
    sources = {**sources, "intrinsics.hpp": (HERE / "intrinsics.hpp").read_text()}
    path = BUILD / f"{hashlib.sha256(repr((sources, linked)).encode()).hexdigest()[:16]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILD) as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text)
            flags = ["-std=c++17", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC", "-o", "draft.so"]
            command = [os.environ.get("CXX", "c++"), *flags, next(iter(sources)), *linked]
            subprocess.run(command, cwd=folder, check=True)
            Path(folder, "draft.so").replace(path)
    return str(path)


@cache
def driver_library():
    return library({"driver.cpp": (HERE / "driver.cpp").read_text()})


class HostCompiler:
    """In NVRTC's place. `fault` replaces some text of the headers."""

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
        return Compiled(library({"entries.cpp": main, **headers}, driver_library()).encode(), "")


def emulated(device="cpu", compiler=HostCompiler):
    return Gpu(torch.device(device), lambda: Driver(0, lambda: STREAM, driver_library()), compiler)
