"""Checkpoints name their stages, and those of format 1 still open."""

import json

import h5py
import pytest
import torch

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Motion, checkpointed, phantoms
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.pipeline import estimate
from tomoflow.runtime.checkpoints import remembered

GEOMETRY = Geometry.parallel(angles(30), (24, 24), 30)
DRIFT = torch.tensor([[1.0, -2.0]])
PHANTOM = phantoms.Phantom(
    phantoms.shepp_logan, 20, Motion(GEOMETRY.grid, bases.Shift(), laws.Linear(), DRIFT)
)
SCAN = PHANTOM.scan(GEOMETRY, noise=0.01)


def write_search(path, checksum):
    """Writes a checkpoint of format 1, as its search among motion models left it after one trial."""
    value = {"values": {"$tensor": "0"}, "image": {"$tensor": "1"}, "stalled": True}
    loop = {
        "description": "12 steps on (1, 2) and 0",
        "checksum": checksum,
        "state": {"value": value, "log": []},
    }
    with h5py.File(path, "w") as file:
        file.attrs.update(format="tomoflow checkpoint", format_version=1)
        file["loops"] = json.dumps({"0": loop})
        file["tensors/0"] = DRIFT.double().numpy()
        file["tensors/1"] = PHANTOM.frame(GEOMETRY.grid).numpy()


def test_the_search_s_last_image_and_motion_start_the_fit(tmp_path, monkeypatch):
    def stop(problem, start, *_, **_options):
        """Stands in for the fit, and hands its arguments to the test."""
        raise StopIteration(problem, start)

    monkeypatch.setattr(estimate, "fit", stop)
    write_search(tmp_path / "run.h5", SCAN.checksum)
    with pytest.raises(StopIteration) as stopped, checkpointed(tmp_path / "run.h5"):
        tomoflow.reconstruct(SCAN)
    problem, start = stopped.value.args
    first_and_last_view = start.per_view()[[0, -1]]
    first, last = first_and_last_view.unflatten(1, (2, -1)).mean(2)  # Their mean displacements, (y, x).
    assert (last - first).tolist() == pytest.approx([29 / 30, -58 / 30], abs=0.01)
    assert relative_error(start.image, PHANTOM.frame(problem.scan.grid, 29 / 60)) < 0.3


def test_a_search_of_another_scan_is_refused_and_kept(tmp_path):
    write_search(tmp_path / "run.h5", 2 * SCAN.checksum)
    with pytest.raises(ValueError, match="another scan"), checkpointed(tmp_path / "run.h5"):
        tomoflow.reconstruct(SCAN)
    assert (tmp_path / "run.h5").exists()


def test_stages_resume_in_any_order(tmp_path):
    def run(names, value):
        """Runs one stage per name, which gives {name: value} unless the checkpoint already holds it."""
        return [remembered(name, "work", 1.0, [], lambda name=name: {name: value}) for name in names]

    def interrupted():
        run(["first", "second"], "old")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), checkpointed(tmp_path / "run.h5"):
        interrupted()
    with checkpointed(tmp_path / "run.h5"):
        assert run(["added", "second", "first"], "new") == [
            {"added": "new"},
            {"second": "old"},
            {"first": "old"},
        ]
