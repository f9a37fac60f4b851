"""A motion per sample, and the least-squares solve as a layer."""

import pytest
import torch
from torch.testing import assert_close

from tests.support import GEOMETRIES, angles, random_motion
from tomoflow import Geometry, Projector, least_squares

SMALL = Geometry.fan(angles(5) + 0.1, (5, 6), 8, source_distance=30, detector_distance=10)


@pytest.mark.parametrize("name", ["fan", "cone"])
@pytest.mark.parametrize("kind", ["rigid", "affine+mass", "mesh", "bspline+mass"])
def test_each_sample_moves_by_its_own_coefficients(name, kind, backend):
    geometry = GEOMETRIES[name]
    motion = random_motion(geometry.grid, kind)
    A = Projector(geometry, motion)
    c = torch.stack([motion.coefficients, -motion.coefficients / 2])
    images = torch.rand(3, 1, *geometry.grid.shape).double()
    p = torch.rand(geometry.projection_shape).double()
    forward = A(images, c)
    transposed = A.T(p, c)
    (gradient,) = torch.autograd.grad(forward.square().sum() + transposed.square().sum(), c)
    for index in range(2):
        alone = Projector(geometry, motion.with_coefficients(c[index]))
        assert_close(forward[:, index], alone(images[:, 0]))
        assert_close(transposed[index], alone.T(p))
        (alone(images).square().sum() + alone.T(p).square().sum()).backward()
        assert_close(gradient[index], alone.motion.coefficients.grad)
        assert_close(motion.displacement([0.2, 0.7], coefficients=c)[index], alone.motion([0.2, 0.7]))


def test_coefficients_that_do_not_fit_are_refused():
    motion = random_motion(SMALL.grid, "mesh")
    image = torch.rand(3, 5, 6)
    with pytest.raises(ValueError, match="do not broadcast"):
        Projector(SMALL, motion)(image, torch.zeros(2, 2, 2, 2, 2))
    with pytest.raises(ValueError, match="coefficients must have shape"):
        Projector(SMALL, motion)(image, torch.zeros(3, 8))
    with pytest.raises(ValueError, match="make the projector with a motion"):
        Projector(SMALL)(image, motion.coefficients)


@pytest.mark.parametrize("mode", ["autocast", "func", pytest.param("compile", marks=pytest.mark.slow)])
def test_an_encoder_trains_through_the_operators(mode):
    motion = random_motion(SMALL.grid, "mesh").float()
    A = Projector(SMALL, motion)
    encoder = torch.nn.Linear(40, 16)
    p = torch.rand(3, 5, 8)

    def loss(bias, p):
        c = torch.nn.functional.linear(p.flatten(-2), encoder.weight, bias).unflatten(-1, (2, 2, 2, 2))
        return (A(least_squares(A, p, c, weight=3.0), c) - p).square().sum()

    (expected,) = torch.autograd.grad(loss(encoder.bias, p), encoder.bias)
    if mode == "func":
        found = torch.vmap(torch.func.grad(loss), (None, 0))(encoder.bias, p).sum(0)
    else:
        loss_in_mode = torch.compile(loss, backend="aot_eager") if mode == "compile" else loss
        with torch.autocast("cpu", enabled=mode == "autocast"):
            value = loss_in_mode(encoder.bias, p)
        (found,) = torch.autograd.grad(value, encoder.bias)
    tolerance = 0.1 if mode == "autocast" else 1e-3
    assert (found - expected).norm() < tolerance * expected.norm()


def problem(kind="mesh"):
    """A projector, and the inputs of a least-squares solve for a batch of two."""
    motion = random_motion(SMALL.grid, kind)
    c = torch.stack([motion.coefficients, -motion.coefficients]).detach()
    p = torch.rand(2, 5, 8).double()
    weight = torch.rand(1, 6).double() + 1
    prior = torch.rand(5, 6).double()
    return Projector(SMALL, motion), (p, c, weight, prior)


def direct(A, p, c, weight, prior):
    """The least-squares solution, from the normal equations as dense matrices."""
    matrices = A(torch.eye(30).double().view(30, 5, 6), c[:, None]).flatten(2)
    weight = weight.expand(5, 6).flatten()
    target = matrices @ p.flatten(1)[..., None] + (weight * prior.flatten())[:, None]
    return torch.linalg.solve(matrices @ matrices.mT + weight.diag(), target).view(2, 5, 6)


@pytest.mark.parametrize("kind", ["mesh", "affine+mass"])
def test_the_solve_and_its_derivatives_equal_a_direct_one_s(kind):
    A, inputs = problem(kind)
    changes = tuple(map(torch.randn_like, inputs))
    cotangent = torch.randn(2, 5, 6).double()

    def outputs(solve):
        """The solution with its forward derivative, and its first and second reverse derivatives."""
        leaves = [x.clone().requires_grad_() for x in inputs]
        first = torch.autograd.grad((solve(*leaves) * cotangent).sum(), leaves, create_graph=True)
        slope = sum((gradient * change).sum() for gradient, change in zip(first, changes, strict=True))
        second = torch.autograd.grad(slope, leaves)
        return torch.func.jvp(solve, inputs, changes), first, second

    found = outputs(lambda p, c, w, z: least_squares(A, p, c, weight=w, prior=z, tolerance=1e-13))
    assert_close(found, outputs(lambda *arguments: direct(A, *arguments)))


def test_the_solve_is_differentiable_in_the_geometry():
    def image(offset):
        geometry = Geometry.fan(
            angles(5), (5, 6), 8, source_distance=30, detector_distance=9, detector_offset=offset
        )
        return least_squares(Projector(geometry), p, weight=1, tolerance=1e-13)

    p = torch.rand(5, 8).double()
    assert torch.autograd.gradcheck(image, torch.tensor(0.13).double().requires_grad_(), fast_mode=True)


def test_what_the_solve_keeps_does_not_grow_with_its_iterations():
    A, (p, c, weight, _) = problem()

    def kept(iterations):
        """The number of values that are saved for the backward pass."""
        sizes = []

        def record_size(tensor):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(record_size, lambda tensor: tensor):
            least_squares(A, p, c.requires_grad_(), weight=weight, iterations=iterations, tolerance=0)
        return sum(sizes)

    assert kept(2) == kept(25) > 0


def test_the_solve_refuses_what_it_would_get_wrong():
    A, (p, c, _, _) = problem()
    with pytest.raises(ValueError, match="must be finite"):
        least_squares(A, p * torch.nan, c, weight=1)
    with pytest.raises(ValueError, match=r"\(batch, 1, 1\)"):
        least_squares(A, p, c, weight=torch.ones(6))


def test_a_truncated_solve_keeps_the_samples_apart():
    A, (p, c, weight, _) = problem()
    p[1] = 0
    together = least_squares(A, p, c, weight=weight, iterations=3)
    assert_close(together[0], least_squares(A, p[0], c[0], weight=weight, iterations=3))
    assert not together[1].any()
