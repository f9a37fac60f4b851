import math

import pytest
import torch

from tomoflow import Geometry, Scan
from tomoflow.data import protocols
from tomoflow.data.protocols import left_out_directions


def degrees(protocol):
    return protocol.angles.rad2deg().round().tolist()


def test_the_protocols_take_the_angles_that_they_name():
    assert degrees(protocols.increments(3)) == [0, 60, 120]
    assert degrees(protocols.increments(2, 2, increment=math.radians(6))) == [0, 90, 6, 96]
    assert degrees(protocols.golden(2, 2)) == [0, 111, 42, 154]
    tracking = protocols.tracking(4, full=2)
    assert degrees(tracking) == [0, 90, 45, 90, 0, 90]
    assert tracking.times.tolist() == [0, 0, 1, 2, 3, 3]
    seeded = degrees(protocols.random(9, seed=1))
    assert seeded == degrees(protocols.random(9, seed=1))
    assert seeded != degrees(protocols.random(9))


def test_picking_takes_the_nearest_unused_view_of_each_step():
    full = protocols.increments(3, 12, increment=0)
    scan = Scan(torch.rand(36, 4), Geometry.parallel(full.angles, (4, 4), 4), 0.5 * full.times + 2)
    wanted = protocols.Protocol(torch.tensor([31.0, 32, 179, 240]).deg2rad(), torch.tensor([0, 0, 1, 2]))
    assert wanted.select(scan).tolist() == [2, 3, 12, 28]
    assert torch.equal(wanted.pick(scan).projections, scan.projections[[2, 3, 12, 28]])
    with pytest.raises(ValueError, match="4 steps but the scan has 3"):
        protocols.golden(4).pick(scan)
    with pytest.raises(ValueError, match="too few views"):
        protocols.golden(3, 13).pick(scan)


@pytest.mark.parametrize("turns", [0.5, 1, 3])
def test_a_left_out_view_leaves_no_repeat_or_opposite_behind(turns):
    radians = torch.arange(round(160 * turns), dtype=torch.float64) * torch.pi / 80
    left_out = left_out_directions(radians, 1 / 8).view(-1, 80)
    assert (left_out == left_out[0]).all()
    assert int(left_out[0].sum()) == 10
