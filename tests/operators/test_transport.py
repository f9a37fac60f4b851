import pytest
import torch

from tests.support import blob
from tomoflow import Grid
from tomoflow.operators.transport import Linearised, Warped

pytestmark = [
    pytest.mark.parametrize("kind", [Linearised, Warped]),
    pytest.mark.parametrize("continuity", [False, True]),
]


@pytest.mark.parametrize("shape", [(6, 7), (2, 5, 6)])
def test_transposes_are_exact(kind, continuity, shape):
    grid = Grid(shape, (1.3, 0.8, 1.1)[: len(shape)])
    frames = torch.rand(4, *shape).double()
    flow = torch.randn(3, len(shape), *shape).double()
    transport = kind(grid, flow, continuity)
    mismatch = torch.randn(3, *shape).double()
    for operator, x in ((transport, frames), (transport.by_flow(frames), flow)):
        forward = float((operator(x) * mismatch).sum())
        transposed = float((x * operator.T(mismatch)).sum())
        assert forward == pytest.approx(transposed, rel=1e-12)


def test_the_true_flow_leaves_no_mismatch(kind, continuity):
    grid = Grid((80, 90), 0.03)
    growth = 1.01
    points = grid.points()
    grown = blob(points / growth)
    if continuity:
        grown = grown / growth**2  # The same mass over a larger area.
    frames = torch.stack([blob(points), grown])
    flow = (growth - 1) * points[None]
    still = kind(grid, 0 * points[None], continuity)
    assert kind(grid, flow, continuity)(frames).norm() < 0.04 * still(frames).norm()
    assert (still(frames) + still.by_flow(frames)(flow)).norm() < 0.04 * still(frames).norm()
