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
    """Of one thread: bytes of local memory, those of them that are spilled registers, and registers."""

    stack: int
    spilled: int
    registers: int


def usage(program: Program, architecture: int) -> dict[str, Usage]:
    log = Nvrtc().compile(program.source(), headers(), architecture).log
    return {entry: Usage(*map(int, numbers)) for entry, *numbers in re.findall(REPORT, log, re.DOTALL)}


def main() -> None:
    jobs = list(product(PROGRAMS, ARCHITECTURES))
    with ProcessPoolExecutor() as pool:
        found = dict(zip(jobs, pool.map(usage, *zip(*jobs, strict=True)), strict=True))

    def cell(program: Program, entry: str) -> str:
        _, spilled, registers = zip(*(found[program, number][entry] for number in ARCHITECTURES), strict=True)
        return f"{min(registers)}–{max(registers)}" + f", {max(spilled)} B spilled" * any(spilled)

    print(f"{Nvrtc().name}, over sm_{', sm_'.join(map(str, ARCHITECTURES))}")
    print("| Kernel | 2D | 3D | 2D, float64 | 3D, float64 |\n|---|---|---|---|---|")
    for launcher in LAUNCHERS:
        kinds = [
            Program(launcher, dtype, ndim) for dtype in (torch.float32, torch.float64) for ndim in (2, 3)
        ]
        for entry in kinds[0].entries:
            cells = " | ".join(cell(program, entry) for program in kinds)
            print(f"| {launcher}: {entry.replace('_', ' ')} | {cells} |")


if __name__ == "__main__":
    main()
