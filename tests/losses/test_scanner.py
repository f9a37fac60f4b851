"""The scanner's faults as parameters of a loss."""

import torch

from tests.support import angles, blob
from tomoflow import Geometry, Motion, Projector, Scan, losses
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

GEOMETRY = Geometry.parallel(angles(20), (16, 16), 20)
IMAGE = blob(GEOMETRY.grid.points() / 8).float()


def test_the_objective_fits_a_flicker_and_leaves_a_term_that_is_off():
    flicker = 0.1 * torch.randn(20, 1)
    scan = Scan(Projector(GEOMETRY)(IMAGE) + flicker, GEOMETRY)
    scanner = losses.ScannerFaults(scan, beam=0.1)
    motion = Motion(scan.grid, bases.Shift(), laws.Linear()).requires_grad_(False)
    objective = losses.MotionART(scan, motion, scanner=scanner, scanner_weight=1e-4)
    optimiser = torch.optim.SGD([part for part in objective.parameters() if part.requires_grad], 0.04)
    for _ in range(20):
        optimiser.zero_grad()
        objective(IMAGE).total.backward()
        optimiser.step()
    assert relative_error(scanner(), flicker.expand(20, 20)) < 0.01
    assert not scanner.rings.any()
    assert objective(IMAGE)["scanner"] > 0
    assert objective(IMAGE, views=slice(5))["data"] < 1e-3
