from dataclasses import replace

import numpy as np
import pytest
import torch

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Motion, Result, checkpointed, methods
from tomoflow.cli import main
from tomoflow.estimation.model import axis
from tomoflow.io import open_scan
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import Ellipsoids
from tomoflow.pipeline import slabs
from tomoflow.result import large

BASES = {"still": None, "rigid": bases.Rigid(), "bspline": bases.BSpline(3)}


@pytest.fixture
def thin_slabs(monkeypatch):
    """Slabs of 5 slices and 7 views at a time, whatever the budget."""
    monkeypatch.setattr(slabs, "_layout", lambda *_: (5, 7))


def recorded(folder, depth=21, cone=True):
    """Writes a scan of a head to `s.npz` in `folder`, and opens it without reading the projections."""
    settings = {"source_distance": 70, "detector_distance": 35, "pixel_size": 1.5} if cone else {}
    build = Geometry.cone if cone else Geometry.parallel
    geometry = build(angles(40), (depth, 24, 24), (depth, 24), **settings)
    np.savez(
        folder / "s.npz",
        projections=Ellipsoids.head(16, 3).scan(geometry).projections,
        angles=angles(40),
        **settings,
    )
    return open_scan(folder / "s.npz")


def binned_result(recording, name):
    """A result of the binned scan, with a misplaced axis."""
    scan = axis.corrected(recording.read(2), torch.tensor([0.4]).double())[0]
    motion = None
    if BASES[name]:
        amplitude = 0.05 if name == "rigid" else 0.7
        coefficients = torch.randn(1, *BASES[name].shape(scan.grid)) * amplitude
        motion = Motion(scan.grid, BASES[name], laws.Linear(), coefficients, conserve_mass=name == "bspline")
    return methods.sirt(scan, motion, iterations=1)


@pytest.mark.filterwarnings("ignore:with the motion compensated")
@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(("depth", "cone"), [(21, True), (22, True), (22, False)])
def test_slabs_equal_the_reconstruction_in_memory(name, depth, cone, thin_slabs, tmp_path):
    recording = recorded(tmp_path, depth, cone)
    coarse = binned_result(recording, name)
    slabs.write(recording, coarse, tmp_path / "r.h5", 4e9)
    result = tomoflow.load(tmp_path / "r.h5")
    whole = axis.corrected(recording.read(), torch.tensor([0.4]).double())[0]
    assert relative_error(result.image, methods.fbp(whole, coarse.motion, filter=slabs.FILTER).image) < 1e-5
    assert result.frame(0.5).shape == result.grid.shape == (depth, 24, 24)
    assert torch.equal(result.residual, coarse.residual)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.h5", "s.npz"]


@pytest.mark.filterwarnings("ignore:with the motion compensated")
@pytest.mark.parametrize("name", BASES)
def test_slabs_equal_it_in_fourier_space_too(name, thin_slabs, tmp_path, monkeypatch):
    monkeypatch.setattr("tomoflow.operators.gridding.Gridding.is_faster", lambda *_, **__: True)
    test_slabs_equal_the_reconstruction_in_memory(name, 22, False, thin_slabs, tmp_path)


def test_slabs_that_are_done_are_not_made_again(thin_slabs, tmp_path):
    def interrupt(progress):
        if progress.fraction > 0.4:
            raise KeyboardInterrupt

    recording = recorded(tmp_path)
    reports = []
    coarse = binned_result(recording, "bspline")
    slabs.write(recording, coarse, tmp_path / "whole.h5", 4e9)
    with pytest.raises(KeyboardInterrupt), checkpointed(tmp_path / "run.h5"):
        slabs.write(recording, coarse, tmp_path / "r.h5", 4e9, interrupt)
    assert not (tmp_path / "r.h5").exists()
    with checkpointed(tmp_path / "run.h5"):
        slabs.write(recording, coarse, tmp_path / "r.h5", 4e9, reports.append)
    assert len(reports) == 3
    assert torch.equal(tomoflow.load(tmp_path / "r.h5").image, tomoflow.load(tmp_path / "whole.h5").image)


def test_the_command_goes_to_slabs_only_where_it_must(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    geometry = recorded(tmp_path).geometry
    assert main(["reconstruct", "s.npz", "--method", "fbp", "--memory", "100MB"]) == 1
    assert "the program itself takes" in capsys.readouterr().err
    command = "reconstruct s.npz --method fbp --axis-column 11.5 --memory 2GB --force"
    # `share` is the free memory, as a share of what the whole reconstruction needs.
    for share, expect_binned, window in ((1.01, False, "ram-lak"), (0.5, True, slabs.FILTER)):
        monkeypatch.setattr(slabs, "_room", lambda *_, share=share, **__: share * slabs.needed(geometry))
        assert main(command.split()) == 0
        result = tomoflow.load("result.h5")
        assert result.image.shape == (21, 24, 24)
        scan_is_binned = result.scan.geometry.detector != (21, 24)
        assert scan_is_binned == expect_binned
        assert relative_error(result.image, methods.fbp(tomoflow.read("s.npz"), filter=window).image) < 1e-5


@pytest.mark.parametrize("name", BASES)
def test_a_large_result_gives_its_frames_in_parts_and_a_binned_copy(name, tmp_path, monkeypatch):
    recording = recorded(tmp_path)
    scan = recording.read()
    motion = binned_result(recording, name).motion
    result = Result(
        scan=scan, image=Ellipsoids.head(16, 3).frame(scan.grid), motion=motion, method="x", converged=True
    )
    result.save(tmp_path / "r.h5")
    monkeypatch.setattr(large, "VOXELS_AT_ONCE", 2000)
    monkeypatch.setattr("tomoflow.result.storage.LARGEST_READ", 1000)
    mapped = tomoflow.load(tmp_path / "r.h5")
    parts = list(large.slabs(mapped, 0.8))
    assert len(parts) == 7
    assert relative_error(torch.cat(parts), result.frame(0.8)) < 1e-5
    small = large.reduced(mapped, 2000)
    assert small.image.numel() < 2200
    assert small.image.mean() == pytest.approx(float(result.image.mean()), rel=0.02)


def test_the_slabs_of_an_extended_image_have_the_shown_width(tmp_path, monkeypatch):
    result = methods.fbp(recorded(tmp_path).read())
    result = replace(result, extended=torch.nn.functional.pad(result.image, (3, 3, 3, 3, 1, 1), value=1))
    monkeypatch.setattr(large, "VOXELS_AT_ONCE", 2000)
    assert torch.cat(list(large.slabs(result, 0.0))).equal(result.image)
