"""Compares a freshly loaded program with the reference, on small problems that reach all its entry points."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomoflow.backends.cuda.programs import Program
from tomoflow.backends.kernels import Backproject, Kernel, March, Sample
from tomoflow.backends.reference import Runner

# Wide enough for a sample that float32 rounds across a kink of the interpolation.
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}
COLUMNS = 37  # More than a warp.


def check(program: Program, runner: Callable[[Kernel], Runner], device: torch.device) -> None:
    """Raises a RuntimeError that names what differs."""
    random = np.random.default_rng(0)

    def batch(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values)[None].to(program.dtype)

    for kernel, given in _problems(program, random):
        parameters, changes = [batch(p) for p in given], [batch(random.normal(size=p.shape)) for p in given]
        x, y = batch(random.random(kernel.domain)), batch(random.random(kernel.codomain))
        calls = {"apply": (x, *parameters), "transpose": (y, *parameters)}
        if not isinstance(kernel, Backproject):
            calls |= {"push": (x, *parameters, *changes), "pull": (x, y, *parameters)}
        for name, inputs in calls.items():
            found = getattr(runner(kernel), name)(*(values.to(device) for values in inputs))
            expected = getattr(Runner(kernel), name)(*(values.double() for values in inputs))
            for ours, right in zip(found, expected, strict=True):
                if not (error := (ours.cpu() - right).norm()) <= TOLERANCE[program.dtype] * right.norm():
                    raise RuntimeError(f"its {name} differs from the reference by {error / right.norm():.1e}")


def _problems(program: Program, random: np.random.Generator) -> Iterator[tuple[Kernel, list[np.ndarray]]]:
    ndim = program.ndim
    shape, stack = (7, 6, 9)[:ndim], (ndim, *(2, COLUMNS)[3 - ndim :])
    # Each axis leads one view.
    frames = np.stack([np.roll(np.eye(ndim), view, 0) for view in range(ndim)])
    frames += 0.1 * random.normal(size=frames.shape)
    weights = random.random((ndim, 2))
    if program.launcher == "Sampler":
        points = random.uniform(-2, 9, (ndim, 70))
        yield from ((Sample(shape, (70,), cubic), [points]) for cubic in (False, True))
    elif program.launcher == "Backprojector":
        matrices = np.concatenate([frames, np.ones((ndim, ndim, 1))], 2)
        matrices[:, 0, :-1] *= 0.02
        yield Backproject(stack, shape), [matrices]
        yield Backproject(stack, shape, 4), [matrices, random.random((2, ndim + 1, *[4] * ndim)), weights]
    else:
        rays = 0.002 * random.normal(size=(ndim, 2, ndim, 4))
        rays[:, 0, :, 0], rays[:, 1, :, 0] = 3, frames[:, 0]
        rays[:, 0, :, 1], rays[:, 0, :, 2] = frames[:, 1], 0.3 * frames[:, -1]
        columns = np.stack([np.arange(COLUMNS) - COLUMNS / 2, random.random(COLUMNS)])
        fields, kernel = (
            random.random((2, ndim, *[3] * ndim)),
            March(shape, stack, (-0.4,) * ndim, (3.7,) * ndim),
        )
        yield kernel, [rays, columns, fields[:0], weights[:, :0]]
        yield replace(kernel, knot_stride=2, conserve_mass=True), [rays, columns, fields, weights]
