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
POINTS = 70
IMAGE_SHAPE = (7, 6, 9)  # Its first two axes in 2D.
FIELDS = 2

Problem = tuple[Kernel, list[np.ndarray]]
"""A kernel and its parameters, without a batch axis."""


def check(program: Program, runner: Callable[[Kernel], Runner], device: torch.device) -> None:
    """Raises a RuntimeError that names the operation, if `runner` and the reference differ in any."""
    random = np.random.default_rng(0)

    def batch(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values)[None].to(program.dtype)

    for kernel, given in _problems(program, random):
        parameters = [batch(values) for values in given]
        changes = [batch(random.normal(size=values.shape)) for values in given]
        x = batch(random.random(kernel.domain))
        y = batch(random.random(kernel.codomain))
        calls = {"apply": (x, *parameters), "transpose": (y, *parameters)}
        if not isinstance(kernel, Backproject):
            calls |= {"push": (x, *parameters, *changes), "pull": (x, y, *parameters)}
        for name, inputs in calls.items():
            found = getattr(runner(kernel), name)(*(values.to(device) for values in inputs))
            expected = getattr(Runner(kernel), name)(*(values.double() for values in inputs))
            for ours, right in zip(found, expected, strict=True):
                error = (ours.cpu() - right).norm()
                if not error <= TOLERANCE[program.dtype] * right.norm():  # NaN fails too.
                    raise RuntimeError(f"its {name} differs from the reference by {error / right.norm():.1e}")


def _problems(program: Program, random: np.random.Generator) -> Iterator[Problem]:
    """One small problem for each of the program's two variants."""
    ndim = program.ndim
    shape = IMAGE_SHAPE[:ndim]
    views = ndim
    projection_shape = (views, COLUMNS) if ndim == 2 else (views, 2, COLUMNS)
    # The directions of each view's beam and detector. Each axis is the major one in one view.
    frames = np.stack([np.roll(np.eye(ndim), view, 0) for view in range(views)])
    frames += 0.1 * random.normal(size=frames.shape)
    weights = random.random((views, FIELDS))

    if program.launcher == "Sampler":
        points = random.uniform(-2, 9, (ndim, POINTS))  # Some are outside the image.
        for cubic in (False, True):
            yield Sample(shape, (POINTS,), cubic), [points]
    elif program.launcher == "Backprojector":
        matrices = np.concatenate([frames, np.ones((views, ndim, 1))], 2)
        matrices[:, 0, :-1] *= 0.02  # The depth stays near 1.
        yield Backproject(projection_shape, shape), [matrices]
        fields = random.random((FIELDS, ndim + 1, *[4] * ndim))
        yield Backproject(projection_shape, shape, spacing=4), [matrices, fields, weights]
    else:
        rays = 0.002 * random.normal(size=(views, 2, ndim, 4))
        rays[:, 0, :, 0] = 3  # The central ray's point,
        rays[:, 1, :, 0] = frames[:, 0]  # its direction,
        rays[:, 0, :, 1] = frames[:, 1]  # the step from row to row,
        rays[:, 0, :, 2] = 0.3 * frames[:, -1]  # and the step from column to column.
        columns = np.stack([np.arange(COLUMNS) - COLUMNS / 2, random.random(COLUMNS)])
        fields = random.random((FIELDS, ndim, *[3] * ndim))
        kernel = March(shape, projection_shape, origin=(-0.4,) * ndim, spacing=(3.7,) * ndim)
        yield kernel, [rays, columns, fields[:0], weights[:, :0]]
        yield replace(kernel, knot_stride=2, conserve_mass=True), [rays, columns, fields, weights]
