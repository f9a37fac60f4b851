import pytest
import torch

from tests.support import angles
from tomoflow import Geometry, Motion, Projector, Warp
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import MovingPhantoms

FLAT = Geometry.parallel(angles(20), (32, 32), 40, voxel_size=0.1, pixel_size=0.1)
SOLID = Geometry.cone(angles(8), (14, 16, 16), (18, 22), source_distance=80, detector_distance=20)


def test_an_item_depends_on_its_seed_and_index_alone():
    state = torch.get_rng_state()
    item = MovingPhantoms(FLAT, 5, seed=3)[4]
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(list(MovingPhantoms(FLAT, 6, seed=3))[4], item, rtol=0, atol=0)
    for other in (MovingPhantoms(FLAT, 5, seed=4)[3], MovingPhantoms(FLAT, 5, seed=3)[3]):
        assert not any(torch.equal(other[name], item[name]) for name in item)


@pytest.mark.parametrize("geometry", [FLAT, SOLID], ids=["2D", "3D"])
@pytest.mark.parametrize("basis", [bases.BSpline(4), bases.Rigid(), bases.Affine()], ids=str)
def test_items_fit_the_projector_without_being_made_by_it(geometry, basis):
    data = MovingPhantoms(geometry, 2, Motion(geometry.grid, basis, laws.Linear()), travel=0.2, noise=0)
    batch = next(iter(torch.utils.data.DataLoader(data, 2)))
    A = Projector(geometry, data.motion)
    misfit = relative_error(A(batch["image"], batch["coefficients"]), batch["projections"])
    misfit_without_motion = relative_error(A(batch["image"]), batch["projections"])
    assert 1e-3 < misfit < min(0.1, misfit_without_motion)
    u = data.phantom(1).motion.displacement(data.times)
    assert Warp(geometry.grid).jacobian(u).min() > 0.3
    assert 0.05 < u.norm(dim=1).max() / geometry.grid.extent[-1] < 0.23


@pytest.mark.parametrize(
    ("basis", "law"),
    [(bases.Mesh(9), laws.Linear()), (bases.Rigid(), laws.Functions(lambda t: (16 * torch.pi * t).sin()))],
)
def test_fine_or_fast_motions_neither_fold_nor_run_away(basis, law):
    geometry = Geometry.parallel(angles(64), (48, 48), 48)
    data = MovingPhantoms(geometry, 1, Motion(geometry.grid, basis, law))
    u = data.phantom(0).motion.displacement(data.times)
    assert Warp(geometry.grid).jacobian(u).min() > 0.2
    assert u.norm(dim=1).max() < 0.12 * 48


def test_both_kinds_of_noise_have_their_stated_size():
    clean = MovingPhantoms(FLAT, 1, noise=0, peak=1)[0]["projections"]
    gaussian = MovingPhantoms(FLAT, 1, noise=0.05, peak=1)[0]["projections"] - clean
    assert gaussian.std() / clean.max() == pytest.approx(0.05, rel=0.1)
    poisson = MovingPhantoms(FLAT, 1, noise=0, photons=2000, peak=1)[0]["projections"] - clean
    counts = 2000 * (-clean).exp()
    assert (poisson * counts.sqrt()).std() == pytest.approx(1, rel=0.1)
    assert MovingPhantoms(FLAT, 1, photons=1, peak=50)[0]["projections"].isfinite().all()
