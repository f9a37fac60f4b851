import pytest
import torch

from tomoflow import Geometry, Projector, Scan, losses
from tomoflow.data import protocols


def small_scan():
    angles, times = protocols.golden(3, 2)
    return Scan(torch.rand(6, 7).double(), Geometry.parallel(angles, (5, 6), 7), times)


@pytest.mark.parametrize("power", [1, 2])
def test_the_terms_are_those_of_equation_17(power):
    scan = small_scan()
    u = torch.rand(3, 5, 6).double()
    v = torch.randn(2, 2, 5, 6).double()
    terms = losses.OpticalFlow(scan, fidelity=f"l{power}", image_weight=2, flow_weight=3, coupling=5)(u, v)

    def variation(images):
        rows = images.diff(dim=-2, append=images[..., -1:, :])
        columns = images.diff(dim=-1, append=images[..., -1:])
        return torch.hypot(rows, columns).sum()

    rows, columns = torch.gradient(u[:-1], dim=(1, 2))
    rows[:, [0, -1]] = 0
    columns[..., [0, -1]] = 0
    projected = torch.cat([Projector(scan.geometry[scan.times == step])(u[step]) for step in range(3)])
    expected = {
        "data": (projected - scan.projections).abs().pow(power).sum() / power,
        "image_variation": 2 * variation(u),
        "flow_variation": 3 * variation(v),
        "transport": 5 * (u[1:] - u[:-1] + rows * v[:, 0] + columns * v[:, 1]).abs().sum(),
    }
    torch.testing.assert_close(dict(terms), expected)
    torch.testing.assert_close(terms.total, sum(expected.values()))


@pytest.mark.parametrize("warping", [False, True])
@pytest.mark.parametrize("continuity", [False, True])
def test_it_is_differentiable_in_every_unknown(warping, continuity):
    loss = losses.OpticalFlow(small_scan(), warping=warping, continuity=continuity, rounding=0.1)
    unknowns = [torch.rand(shape).double().requires_grad_() for shape in ((3, 5, 6), (2, 2, 5, 6), (2, 5, 6))]
    assert torch.autograd.gradcheck(lambda *x: loss(*x).total, unknowns, fast_mode=True)
    flat = [torch.zeros_like(unknown, requires_grad=True) for unknown in unknowns]
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(loss(*flat).total, flat))
