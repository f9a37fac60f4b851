"""Every native kernel, at every lane type, against its plain-torch formula."""

import math
from dataclasses import replace
from functools import cache, partial

import pytest
import torch

from tests.support import CUDA, DEVICE, GEOMETRIES, MOTIONS, angles, on_device, random_motion
from tomoflow import Geometry, Projector, backends
from tomoflow.backends import kernels, native
from tomoflow.backends.reference import Runner
from tomoflow.metrics import relative_error
from tomoflow.operators.backprojection import shadow_matrices

TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12}


def assert_matches_reference(kernel, parameters, derivatives=True):
    # Now and then float32 rounds a sample across a kink of the interpolation, which changes its derivative.
    # That does not happen twice when the rays are nudged, as a fault would.
    failures = mismatches(kernel, parameters, derivatives)
    only_float32_derivatives = all(
        dtype == torch.float32 and name.startswith(("push", "pull")) for _, dtype, name in failures
    )
    if failures and only_float32_derivatives:
        failures = mismatches(kernel, [1.0001 * parameter for parameter in parameters], derivatives)
    assert not failures


def mismatches(kernel, parameters, derivatives):
    """The relative errors that exceed the tolerance, by lane type, dtype and operation."""
    parameters = [parameter.float().double() for parameter in parameters]  # The same in both dtypes.
    x = torch.rand(2, *kernel.domain, dtype=torch.float64)
    y = torch.rand(2, *kernel.codomain, dtype=torch.float64)
    parameters = [parameter.detach().expand(2, *parameter.shape) for parameter in parameters]
    changes = [torch.randn_like(parameter) for parameter in parameters]

    def outputs(operation, dtype):
        """The result of each operation, where `operation(name)` is the function to call."""
        image = x.to(dtype)
        cotangent = y.to(dtype)
        given = [parameter.to(dtype) for parameter in parameters]
        tangents = [change.to(dtype) for change in changes]
        found = {
            "apply": operation("apply")(image, *given),
            "transpose": operation("transpose")(cotangent, *given),
        }
        if derivatives:
            found["push"] = operation("push")(image, *given, *tangents)
            for index, gradient in enumerate(operation("pull")(image, cotangent, *given)):
                found[f"pull {index}"] = gradient
        return found

    def native_outputs(lanes, dtype):
        with backends.use(lanes):
            runner = backends.runner(kernel, torch.zeros((), dtype=dtype, device=DEVICE))
        assert type(runner) is not Runner
        return outputs(lambda name: on_device(getattr(runner, name)), dtype)

    expected = outputs(partial(getattr, Runner(kernel)), torch.float64)
    failures = {}
    for lanes in native.lanes():
        for dtype, tolerance in TOLERANCE.items():
            for name, value in native_outputs(lanes, dtype).items():
                error = relative_error(value, expected[name])
                if not error <= tolerance:  # NaN fails too.
                    failures[lanes, dtype, name] = error
    return failures


def bind_in_float64(projector):
    """The projection that holds the projector's kernel and that kernel's parameters."""
    return projector.bind(torch.zeros((), dtype=torch.float64))


@cache
def bound_projector(geometry_name, motion_name):
    geometry = GEOMETRIES[geometry_name]
    return bind_in_float64(Projector(geometry, random_motion(geometry.grid, motion_name)))


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_march_matches_reference(geometry, motion):
    bound = bound_projector(geometry, motion)
    assert_matches_reference(bound.kernel, bound.parameters)


@pytest.mark.parametrize(("geometry", "motion"), [("fan", "still"), ("parallel", "mesh"), ("cone", "rigid")])
@pytest.mark.parametrize("smooth", [False, True])
def test_sequence_matches_reference_with_views_in_any_order(geometry, motion, smooth):
    bound = bound_projector(geometry, motion)
    views = len(bound.lengths)
    frame_of_view = torch.tensor([3, 0, 3, 3, 1, 1, 0])[:views]
    bound = bound.of_sequence(frame_of_view, 5)
    assert_matches_reference(replace(bound.kernel, smooth_derivative=smooth), bound.parameters)


@pytest.mark.parametrize(
    ("geometry", "motion"), [("fan", "rigid"), ("parallel", "mesh+mass"), ("helix", "mesh")]
)
def test_smooth_derivative_matches_reference(geometry, motion):
    bound = bound_projector(geometry, motion)
    assert_matches_reference(replace(bound.kernel, smooth_derivative=True), bound.parameters)


@pytest.mark.parametrize("motion", ["still", "mesh"])
@pytest.mark.parametrize("pixel_size", [0.11, 0.37, 0.55, 0.75, 1, 1.36, 1.9, 7])
def test_every_density_of_rays_matches_reference(pixel_size, motion):
    """The density decides between windows of 2 to 6 taps and gathers. Views include 0° and 45°."""
    geometry = Geometry.parallel(angles(16), (40, 45), math.ceil(50 / pixel_size), pixel_size=pixel_size)
    bound = bind_in_float64(Projector(geometry, random_motion(geometry.grid, motion)))
    assert_matches_reference(bound.kernel, bound.parameters, derivatives=False)


@pytest.mark.parametrize("batch", [7, 19, 23])
@pytest.mark.parametrize(
    ("geometry", "motion"),
    [("parallel", "still"), ("fan", "mesh+mass"), ("cone", "rigid"), ("helix", "mesh")],
)
def test_a_batch_that_shares_its_rays_equals_its_items(geometry, motion, batch):
    """It is worked on in stacks, which may be part full or leave some items over."""
    bound = bound_projector(geometry, motion)
    for lanes in native.lanes():
        for dtype, tolerance in TOLERANCE.items():
            runner = native.runner(bound.kernel, lanes)
            parameters = [parameter.detach().to(dtype) for parameter in bound.parameters]
            for shape, transpose in ((bound.kernel.domain, False), (bound.kernel.codomain, True)):
                items = torch.rand(batch, *shape, dtype=dtype)
                together = runner.linear(items, parameters, (batch,), 0, transpose)
                singly = [runner.linear(item, parameters, (), 0, transpose) for item in items]
                assert relative_error(together, torch.stack(singly)) < tolerance


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_gradient_by_the_fields_is_the_same_without_that_by_the_rays(geometry, smooth):
    """It then goes through windows of the lattice."""
    bound = bound_projector(geometry, "mesh")
    kernel = replace(bound.kernel, smooth_derivative=smooth)
    operands = [torch.rand(kernel.domain), torch.rand(kernel.codomain), *bound.parameters]
    operands = [operand.detach().float()[None] for operand in operands]
    for lanes in native.lanes():
        runner = native.runner(kernel, lanes)
        expected = runner.pull(*operands)[2:]
        for gradient, wanted in zip(runner.pull(*operands, by_rays=False)[2:], expected, strict=True):
            assert relative_error(gradient, wanted) < TOLERANCE[torch.float32]


@pytest.mark.parametrize("rise", [1, 0.6, -2.5])
@pytest.mark.parametrize("pitch", [1, -1, 0.8])
def test_even_parallel_rays_in_level_rows_match_reference(pitch, rise):
    """These are projected in tiles. The views need more than one group, and some slices meet no row."""
    plain = Geometry.parallel(angles(53), (7, 19, 21), (3, 23), detector_offset=2.2)
    geometry = replace(plain, steps=plain.steps * torch.tensor([[rise], [pitch]]))
    bound = bind_in_float64(Projector(geometry))
    assert_matches_reference(bound.kernel, bound.parameters, derivatives=False)


def test_an_image_of_several_cache_blocks_matches_reference():
    geometry = Geometry.fan(
        angles(3) + 0.6, (330, 700), 150, pixel_size=1.5, source_distance=900, detector_distance=300
    )
    bound = bind_in_float64(Projector(geometry))
    assert_matches_reference(bound.kernel, bound.parameters, derivatives=False)


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.parametrize("shape", [(13, 17), (1, 1), (5, 6, 7)])
def test_sampling_matches_reference(shape, cubic):
    points = torch.rand(len(shape), 1001, dtype=torch.float64) * (torch.tensor(shape)[:, None] + 6) - 3.5
    assert_matches_reference(kernels.Sample(shape, (1001,), cubic), [points])


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.parametrize("stretch", [0.4, 1.0, 1.7])
@pytest.mark.parametrize("shape", [(9, 16), (23, 42), (5, 6, 19)])
def test_sampling_rows_of_points_matches_reference(shape, stretch, cubic):
    voxels = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij")).flatten(1).double()
    points = stretch * voxels - 2.6 + 0.7 * torch.sin(0.4 * voxels.sum(0))
    assert_matches_reference(kernels.Sample(shape, (math.prod(shape),), cubic), [points])


@pytest.mark.parametrize("name", ["parallel", "fan", "parallel3d", "cone", "helix"])
def test_backprojection_matches_reference(name):
    geometry = GEOMETRIES[name]
    kernel = kernels.Backproject(geometry.projection_shape, geometry.grid.shape)
    assert_matches_reference(kernel, [shadow_matrices(geometry)], derivatives=False)


@pytest.mark.parametrize(
    ("distance", "pixel_size", "rows"), [(60, 1.5, 9), (22, 2, 14), (60, 0.5, 30), (60, 1.5, 1)]
)
def test_backprojection_of_many_views_matches_reference(distance, pixel_size, rows):
    """The shadow of a run of voxels is level or steep, within a window or beyond it, and off the detector."""
    geometry = Geometry.cone(
        angles(19),
        (12, 9, 21),
        (rows, 17),
        source_distance=distance,
        detector_distance=30,
        pixel_size=pixel_size,
    )
    kernel = kernels.Backproject(geometry.projection_shape, geometry.grid.shape)
    assert_matches_reference(kernel, [shadow_matrices(geometry)], derivatives=False)


@pytest.mark.parametrize("spacing", [1, 1.5, 8, 20])
@pytest.mark.parametrize("name", ["fan", "cone"])
def test_warped_backprojection_matches_reference(name, spacing):
    geometry = GEOMETRIES[name]
    kernel = kernels.Backproject(geometry.projection_shape, geometry.grid.shape, spacing)
    nodes = [math.ceil(n / spacing) + 1 for n in geometry.grid.shape]
    fields = torch.randn(3, geometry.grid.ndim + 1, *nodes)
    weights = torch.randn(geometry.views, 3).clamp(min=0)
    assert_matches_reference(kernel, [shadow_matrices(geometry), fields, weights], derivatives=False)


@pytest.mark.skipif(CUDA, reason="only the CPU has a native kernel")
@pytest.mark.parametrize(("rows", "columns", "samples"), [(5, 4, 1), (5, 4, 9), (27, 20, 37), (12, 7, 150)])
def test_spokes_match_reference(rows, columns, samples):
    """The spokes stay within a band of rows or cross many, run along the axes, and wrap around."""
    steps = torch.randn(12, 3) * torch.logspace(-1.5, 0, 12)[:, None] / samples
    steps[3, 0] = 0
    steps[7, 1] = 0
    kernel = kernels.Spokes((rows, columns, 2), (len(steps), samples, 2), dense=20)
    assert_matches_reference(kernel, [steps], derivatives=False)


@pytest.mark.skipif(CUDA, reason="threads are the CPU's")
@pytest.mark.parametrize("threads", [2, 3, 7])
@pytest.mark.parametrize("motion", ["still", "mesh+mass"])
def test_the_number_of_threads_does_not_change_the_result(threads, motion):
    geometry = Geometry.fan(angles(60), (70, 64), 90, source_distance=150, detector_distance=50)
    A = Projector(geometry, random_motion(geometry.grid, motion))
    image = torch.rand(70, 64, dtype=torch.float64)

    def outputs(thread_count):
        torch.set_num_threads(thread_count)
        normal = A.T(A(image))
        if A.motion is None:
            return [normal]
        (gradient,) = torch.autograd.grad(normal.sum(), A.motion.coefficients)
        return [normal, gradient]

    before = torch.get_num_threads()
    try:
        serial = outputs(1)
        parallel = outputs(threads)
    finally:
        torch.set_num_threads(before)
    assert max(map(relative_error, serial, parallel)) < 1e-13


def test_working_in_parts_gives_the_same(monkeypatch):
    monkeypatch.setattr("tomoflow.backends.cuda.launching.MIXED_AT_ONCE", 400)
    monkeypatch.setattr("tomoflow.backends.reference.SAMPLES_AT_ONCE", 5000)
    bound = bound_projector("fan", "mesh+mass").of_sequence(torch.tensor([1, 0, 0, 1, 1, 0, 1]), 2)
    assert_matches_reference(bound.kernel, bound.parameters)
    test_warped_backprojection_matches_reference("fan", 8)


@pytest.mark.parametrize(("geometry", "motion"), [("arc", "still"), ("cone", "bspline+mass")])
def test_sums_that_repeat_match_reference(geometry, motion, repeatable):
    test_march_matches_reference(geometry, motion)
    test_sampling_matches_reference((5, 6, 7), cubic=motion == "still")
    test_warped_backprojection_matches_reference("cone", 8)


def test_an_unknown_backend_is_refused_by_name(monkeypatch):
    with pytest.raises(ValueError, match=", reference, but is 'gpu'"), backends.use("gpu"):
        pass
    monkeypatch.setenv("TOMOFLOW_BACKEND", "gpu")
    with pytest.raises(ValueError, match="TOMOFLOW_BACKEND"):
        Projector(GEOMETRIES["fan"])(torch.zeros(29, 34))
