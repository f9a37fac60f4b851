"""Seeded extremes of size, geometry and displacement. `make sanitize` runs these under ASan and UBSan too."""

import math

import numpy as np
import pytest
import torch

from tests.support import CUDA, DEVICE
from tomoflow import Geometry, Grid, Motion, Projector, Warp, backends
from tomoflow.backends import kernels, native
from tomoflow.motion import bases, laws
from tomoflow.operators.autograd import run
from tomoflow.operators.backprojection import Movement, backproject

EXTREME_SCALES = (0.0, 1.0, 30.0, 1e4, 3e9, 1e30, math.inf, math.nan)


def random_case(seed):
    """Returns a random geometry, the generator that drew it, and a dtype.

    Sizes go from 1 up, rays come from any side, and pixels are from far finer to far coarser than the voxels.
    Any eight successive seeds give each combination of 2D or 3D, parallel or divergent beam, and dtype.
    """
    random = np.random.default_rng(seed)
    ndim = 2 + seed % 2
    views = 3
    sizes = [1, 2, 3, 7, 16, 17, 33] if ndim == 2 else [1, 2, 5, 17]
    shape = random.choice(sizes, ndim).tolist()
    detector = random.choice(sizes, ndim - 1).tolist()
    voxels = 10 ** random.uniform(-1, 1, ndim)
    frames = np.linalg.qr(random.normal(size=(views, ndim, ndim))).Q
    frames[0] = np.eye(ndim)  # Along the grid, and so exactly on its planes.
    along_beam = frames[:, 0]
    across_beam = frames[:, 1]
    diagonal = float(np.linalg.norm(shape * voxels))
    if seed % 4 < 2:
        beam = {"direction": along_beam}
    else:
        beam = {"source": -along_beam * diagonal * random.choice([0.51, 1e3])}
    geometry = Geometry.from_vectors(
        shape,
        detector,
        centre=along_beam * diagonal + across_beam * diagonal * random.choice([0, 0.3, 1e6]),
        steps=frames[:, 1:] * random.choice([1e-4, 0.3, 1, 3, 1e4]),
        voxel_size=voxels.tolist(),
        **beam,
    )
    dtype = torch.float32 if seed % 8 < 4 else torch.float64
    return geometry, random, dtype


def extreme_values(random, shape, dtype):
    """Normal random values, of which all or about a fifth are multiplied by one of `EXTREME_SCALES`."""
    values = torch.tensor(random.normal(size=shape), dtype=dtype)
    scale = float(random.choice(EXTREME_SCALES))
    unscaled = torch.tensor(random.random(shape) < random.choice([0, 0.8]))
    return values.where(unscaled, scale * values)


def run_every_kernel(operator, x, parameter):
    """Runs the operator, its transpose, and its reverse and forward derivatives by the parameter.

    What is not finite may be refused, but must never lead to a read or a write out of bounds.
    """
    x = x.to(DEVICE)
    parameter = parameter.to(DEVICE)
    try:
        y = operator(x.requires_grad_(), parameter.requires_grad_())
        x_gradient, _ = torch.autograd.grad(y.sum(), (x, parameter))
        torch.func.jvp(
            lambda p: operator(x.detach(), p), (parameter.detach(),), (torch.ones_like(parameter),)
        )
    except ValueError as error:
        assert "NaN or infinity" in str(error)  # noqa: PT017
        assert not parameter.abs().max() < 1e20
        return
    if parameter.abs().max() < 1e6:
        assert y.isfinite().all()
        sum_by_transpose = float((x_gradient * x.detach()).sum())
        assert float(y.detach().sum()) == pytest.approx(sum_by_transpose, rel=1e-3, abs=1e-6)


@pytest.fixture(params=native.lanes())
def lanes(request):
    with backends.use(request.param):
        yield


@pytest.mark.parametrize("seeds", [range(first, first + 24) for first in range(0, 96, 24)], ids=str)
def test_the_projector_survives(lanes, seeds):
    for seed in seeds:
        geometry, random, dtype = random_case(seed)
        basis = (bases.Affine(), bases.Mesh(3), bases.BSpline(3), bases.Dense())[random.integers(4)]
        conserve_mass = seed % 3 == 0 and basis != bases.Affine()
        motion = Motion(geometry.grid, basis, laws.Linear(-1), conserve_mass=conserve_mass)
        image = torch.rand(2, *geometry.grid.shape, dtype=dtype)
        coefficients = extreme_values(random, motion.coefficients.shape, dtype)
        run_every_kernel(Projector(geometry, motion), image, coefficients)


def test_even_parallel_rays_survive(lanes):
    for seed in range(48):
        drawn, random, _ = random_case(seed)
        offset = float(random.choice([0, 0.5, 15, 33, -35, 1e6, -3e9]))
        first_angle = 0 if seed % 4 < 2 else 1
        geometry = Geometry.parallel(
            torch.arange(9) * math.pi / 8 + first_angle,
            drawn.grid.shape,
            drawn.detector,
            pixel_size=float(random.choice([0.5, 0.7, 1, 1.1])),
            detector_offset=offset,
        )
        motion = Motion(geometry.grid, bases.Shift(), laws.Linear(-1))
        shift = extreme_values(random, motion.coefficients.shape, torch.float32)
        run_every_kernel(Projector(geometry, motion), torch.rand(geometry.grid.shape), shift)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_the_warp_survives(lanes, interpolation):
    for seed in range(48):
        geometry, random, dtype = random_case(seed)
        grid = Grid(geometry.grid.shape)
        image = torch.rand(grid.shape, dtype=dtype)
        u = extreme_values(random, (grid.ndim, *grid.shape), dtype)
        run_every_kernel(Warp(grid, interpolation=interpolation), image, u)


@pytest.mark.skipif(CUDA, reason="only the CPU has a native kernel")
def test_gridding_survives(lanes):
    for seed in range(48):
        _, random, dtype = random_case(seed)
        rows, columns, samples = random.choice([4, 5, 17, 140], 3).tolist()
        kernel = kernels.Spokes((rows, columns, 2), (3, samples, 2), dense=10)
        steps = extreme_values(random, (3, 3), dtype).cpu()
        try:
            values = run(kernel, torch.rand(kernel.domain, dtype=dtype), steps)
        except ValueError:
            assert not steps.isfinite().all()
        else:
            assert run(kernel, values, steps, transpose=True).isfinite().all()


def test_the_backprojection_survives(lanes):
    for seed in range(96):
        geometry, random, dtype = random_case(seed)
        grid = geometry.grid
        p = torch.rand(geometry.projection_shape, dtype=dtype).to(DEVICE)
        nodes = [math.ceil(n / 4) + 2 for n in grid.shape]
        fields = extreme_values(random, (2, grid.ndim + 1, *nodes), dtype)
        assert backproject(p, geometry).shape == grid.shape
        try:
            image = backproject(p, geometry, Movement(fields, torch.rand(3, 2), 4))
        except ValueError:
            assert not fields.isfinite().all()
        else:
            if geometry.beam == "parallel" and fields.abs().max() < 1e6:
                assert image.isfinite().all()
