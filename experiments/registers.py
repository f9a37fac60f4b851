"""Compiles every CUDA kernel for every architecture, and prints its registers and spills. It needs no GPU."""

import re
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import torch

from tomoflow.backends.cuda.nvrtc import Nvrtc
from tomoflow.backends.cuda.programs import LAUNCHERS, PROGRAMS, Program, headers

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
REPORT = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"


class Usage(NamedTuple):
    """What one thread of a kernel uses."""

    stack: int
    """Bytes of local memory."""
    spilled: int
    """Bytes of that memory which hold spilled registers."""
    registers: int


def usage(program: Program, architecture: int) -> dict[str, Usage]:
    """Compiles a program, and reads the usage of each of its kernels from the compiler's log."""
    log = Nvrtc().compile(program.source(), headers(), architecture).log
    usages = {}
    for entry, stack, spilled, registers in re.findall(REPORT, log, re.DOTALL):
        usages[entry] = Usage(int(stack), int(spilled), int(registers))
    return usages


def summary(usages: list[Usage]) -> str:
    """Formats the range of the registers, and the largest spill if there is any."""
    registers = [each.registers for each in usages]
    spilled = max(each.spilled for each in usages)
    text = f"{min(registers)}–{max(registers)}"
    if spilled:
        text += f", {spilled} B spilled"
    return text


def main() -> None:
    with ProcessPoolExecutor() as pool:
        futures = {job: pool.submit(usage, *job) for job in product(PROGRAMS, ARCHITECTURES)}
        usages = {job: future.result() for job, future in futures.items()}

    names = ", ".join(f"sm_{architecture}" for architecture in ARCHITECTURES)
    print(f"{Nvrtc().name}, over {names}")
    print("| Kernel | 2D | 3D | 2D, float64 | 3D, float64 |\n|---|---|---|---|---|")
    columns = list(product((torch.float32, torch.float64), (2, 3)))
    for launcher in LAUNCHERS:
        programs = [Program(launcher, dtype, ndim) for dtype, ndim in columns]
        for entry in programs[0].entries:
            cells = []
            for program in programs:
                cells.append(
                    summary([usages[program, architecture][entry] for architecture in ARCHITECTURES])
                )
            print(f"| {launcher}: {entry.replace('_', ' ')} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
