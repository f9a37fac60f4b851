"""NVIDIA's run-time compiler, which comes with torch's CUDA builds."""

import ctypes
import sys
from collections.abc import Iterator, Mapping
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch

OPTIONS = ("--std=c++17", "--device-as-default-execution-space", "--ptxas-options=--verbose")
# The library's name ends in CUDA's major version, except that all of CUDA 11.2 to 11.8 call it 11.2.
SONAME_VERSIONS = {"11": "11.2"}


class Compiled(NamedTuple):
    """Code that the driver can load, and what the compiler printed."""

    image: bytes
    log: str


class Nvrtc:
    def __init__(self) -> None:
        self._library = _library()
        self._library.nvrtcGetErrorString.restype = c_char_p

        major = c_int()
        minor = c_int()
        self._call("nvrtcVersion", byref(major), byref(minor))
        self.name = f"NVRTC {major.value}.{minor.value}"

        count = c_int()
        self._call("nvrtcGetNumSupportedArchs", byref(count))
        architectures = (c_int * count.value)()
        self._call("nvrtcGetSupportedArchs", architectures)
        self.architectures = list(architectures)

    def compile(self, source: str, headers: Mapping[str, str], architecture: int) -> Compiled:
        """Machine code for `architecture`, such as 86; or PTX if that is newer than NVRTC."""
        target, form = self._target(architecture)
        options = [*OPTIONS, f"--gpu-architecture={target}"]
        program = c_void_p()
        texts = _strings(*headers.values())
        names = _strings(*headers)
        self._call(
            "nvrtcCreateProgram", byref(program), source.encode(), b"entries.cu", len(headers), texts, names
        )
        try:
            failed = self._library.nvrtcCompileProgram(program, len(options), _strings(*options))
            log = self._output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
            if failed:
                raise RuntimeError(f"{self.name} could not compile for {target}: {log.strip()}")
            return Compiled(self._output(program, form), log)
        finally:
            self._call("nvrtcDestroyProgram", byref(program))

    def _target(self, architecture: int) -> tuple[str, str]:
        """NVRTC's names for the architecture to compile for, and for the form of the code."""
        if architecture in self.architectures:
            return f"sm_{architecture}", "CUBIN"
        older = [number for number in self.architectures if number <= architecture]
        if not older:
            raise RuntimeError(f"{self.name} is too new for sm_{architecture}")
        return f"compute_{max(older)}", "PTX"

    def _output(self, program: c_void_p, form: str) -> bytes:
        size = c_size_t()
        self._call(f"nvrtcGet{form}Size", program, byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        self._call(f"nvrtcGet{form}", program, buffer)
        return buffer.raw

    def _call(self, name: str, *arguments: Any) -> None:
        status = getattr(self._library, name)(*arguments)
        if status:
            raise RuntimeError(f"{name} failed with {self._library.nvrtcGetErrorString(status).decode()}")


def _strings(*texts: str) -> Any:
    return (c_char_p * len(texts))(*(text.encode() for text in texts))


def _library() -> ctypes.CDLL:
    for path in _candidates():
        try:
            # NVRTC opens its built-in functions by name, which finds them only if they are loaded already.
            if path.is_absolute():
                for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
                    ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
        except OSError:
            continue
    raise OSError("libnvrtc was not found; install a CUDA build of torch, or the package nvidia-cuda-nvrtc")


def _candidates() -> Iterator[Path]:
    """Where NVRTC may be, in torch's own version of CUDA, for which the driver is known to be new enough."""
    major_version = torch.version.cuda.partition(".")[0] if torch.version.cuda else "*"
    name = f"libnvrtc.so.{SONAME_VERSIONS.get(major_version, major_version)}"
    for folder in sys.path:
        yield from sorted(Path(folder).absolute().glob(f"nvidia/*/lib/{name}"))
    yield from sorted(Path(sys.prefix, "lib").glob(name))
    yield Path(name.removesuffix(".*"))
