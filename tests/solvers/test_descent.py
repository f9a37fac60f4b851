from functools import partial

import h5py
import pytest
import torch

from tomoflow import checkpointed
from tomoflow.solvers import Block, Descent
from tomoflow.solvers.descent import OPTIMISERS

MATRIX = torch.randn(40, 6, generator=torch.Generator().manual_seed(0))
ANSWER = torch.linspace(-1, 1, 6)


def solve(descent, stop=None, scale=1.0, calls=None):
    """Solves a least-squares problem in two blocks, and returns the solution and a log of the rounds.

    The loss is multiplied by `scale`. The round numbered `stop` ends in a `KeyboardInterrupt`. Each call of
    the loss appends to the list `calls` the rows that it was given and whether each block needs a gradient.
    """
    halves = [torch.zeros(3), torch.zeros(3)]
    log = []

    def loss(rows):
        if calls is not None:
            calls.append((rows, [half.requires_grad for half in halves]))
        matrix = MATRIX if rows is None else MATRIX[rows]
        residual = matrix @ (torch.cat(halves) - ANSWER)
        return scale * residual.square().mean()

    blocks = [Block([half], 0.05) for half in halves]
    for round_number, share in enumerate(descent.minimise(loss, blocks, 40, log=log)):
        log.append({"share": share, "round": len(log)})
        if round_number == stop:
            raise KeyboardInterrupt
    return torch.cat(halves).detach(), log


@pytest.mark.parametrize("name", [*OPTIMISERS, partial(torch.optim.Adam, amsgrad=True)], ids=str)
def test_every_optimiser_gets_near_the_answer_at_one_pace(name):
    assert (solve(Descent(name))[0] - ANSWER).norm() < 0.2


@pytest.mark.parametrize("name", ["adam", "lbfgs", "sgd"])
@pytest.mark.parametrize("options", [{}, {"alternating": True}, {"batch": 12}], ids=str)
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_each_scheme_converges_whatever_the_loss_s_scale(name, options, scale):
    assert (solve(Descent(name, **options), scale=scale)[0] - ANSWER).norm() < 0.03


def test_batches_follow_the_seed_and_cover_each_epoch():
    def batches(seed):
        calls = []
        solve(Descent(batch=10, steps=8, seed=seed), calls=calls)
        return torch.stack([rows for rows, _ in calls[1:]])

    assert torch.equal(batches(1), batches(1))
    assert not torch.equal(batches(1), batches(2))
    assert batches(1).view(2, 40).sort().values.tolist() == [list(range(40))] * 2


def test_a_block_that_waits_needs_no_gradient():
    calls = []
    solve(Descent(alternating=True, steps=10), calls=calls)
    assert [moving for _, moving in calls[1:]] == [[True, False]] * 10 + [[False, True]] * 10


@pytest.mark.parametrize(
    "descent", [Descent(batch=7, alternating=True, steps=45), Descent("lbfgs", steps=45)], ids=str
)
def test_a_resumed_run_equals_an_unbroken_one(descent, tmp_path):
    path = tmp_path / "run.h5"
    unbroken_calls = []
    resumed_calls = []
    expected, expected_log = solve(descent, calls=unbroken_calls)
    with pytest.raises(KeyboardInterrupt), checkpointed(path, every=0):
        solve(descent, stop=2)
    with checkpointed(path):
        found, found_log = solve(descent, calls=resumed_calls)
    assert torch.equal(found, expected)
    assert found_log == expected_log
    assert len(resumed_calls) < len(unbroken_calls)
    assert not path.exists()


def test_another_run_s_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.h5"
    with pytest.raises(KeyboardInterrupt), checkpointed(path, every=0):
        solve(Descent(), stop=1)
    for descent, scale in ((Descent(seed=1), 1), (Descent(), 2)):
        with pytest.raises(ValueError, match="another scan or other settings"), checkpointed(path):
            solve(descent, scale=scale)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="upgrade tomoflow"), checkpointed(path):
        pass
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged, or not a checkpoint"), checkpointed(path):
        pass


def test_a_checkpoint_of_format_version_1_resumes(tmp_path, request):
    original = request.path.parent / "checkpoint-version-1.h5"
    path = tmp_path / "run.h5"
    path.write_bytes(original.read_bytes())
    calls = []
    with checkpointed(path):
        found, log = solve(Descent(batch=7, steps=45), calls=calls)
    torch.testing.assert_close(found, solve(Descent(batch=7, steps=45))[0])
    assert len(calls) == 26
    assert len(log) == 5


def test_bad_settings_and_a_runaway_are_named():
    with pytest.raises(ValueError, match=r"optimiser must be one of .*lbfgs"):
        Descent("newton")
    with pytest.raises(ValueError, match="lower the pace"):
        solve(Descent("sgd", pace=1e6))
