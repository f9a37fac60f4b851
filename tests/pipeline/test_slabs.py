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
from tomoflow.operators.resampling import binned
from tomoflow.phantoms import Ellipsoids
from tomoflow.pipeline import slabs
from tomoflow.pipeline.large import backprojected, budget, iterated
from tomoflow.pipeline.large.original import OnDisk
from tomoflow.pipeline.large.reading import Reader
from tomoflow.result import large

BASES = {"still": None, "rigid": bases.Rigid(), "bspline": bases.BSpline(3)}


@pytest.fixture
def thin_slabs(monkeypatch):
    """Slabs of 5 slices and 7 views at a time, whatever the budget."""
    monkeypatch.setattr(backprojected, "layout", lambda *_: (5, 7))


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


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(("method", "iterations", "tolerance"), [("sirt", 20, 0.01), ("tv", 60, 0.02)])
def test_overlapping_slabs_nearly_equal_the_iterations_in_memory(
    name, method, iterations, tolerance, tmp_path, monkeypatch
):
    monkeypatch.setattr(iterated.Iterated, "thickest", lambda *_: 7)
    recording = recorded(tmp_path)
    coarse = binned_result(recording, name)
    slabs.write(recording, coarse, tmp_path / "r.h5", 4e9, method=method, iterations=iterations)
    result = tomoflow.load(tmp_path / "r.h5")
    whole = axis.corrected(recording.read(), torch.tensor([0.4]).double())[0]
    in_memory = methods.sirt(whole, coarse.motion, iterations=20) if method == "sirt" else None
    in_memory = in_memory or methods.tv(whole, coarse.motion, iterations=200)
    assert relative_error(result.image, in_memory.image) < tolerance
    assert result.notes[-1].startswith(f"the image is by {method}")


def test_slabs_fall_back_on_fbp_where_an_iterative_one_would_not_fit(thin_slabs, tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "room", lambda *_, **__: 1e5)
    recording = recorded(tmp_path)
    slabs.write(recording, binned_result(recording, "still"), tmp_path / "r.h5", 4e9, method="tv")
    shortage, method = tomoflow.load(tmp_path / "r.h5").notes[-2:]
    assert shortage.startswith("slabs by tv would need")
    assert method.startswith("the image is by fbp")


def test_the_full_size_views_lose_the_faults_that_the_binned_ones_lost(tmp_path):
    geometry = Geometry.parallel(angles(60), (16, 64, 64), (16, 64))
    clean = Ellipsoids.head(40, 3).scan(geometry).projections
    clean /= clean.max()
    flicker = 0.05 * torch.randn(60, 1, 1)
    rings = 0.02 * torch.randn(16, 64)
    measured = (1 - (1 - 0.6 * clean).sqrt()) / 0.3  # So that clean = measured − 0.15 measured².
    measured = measured + flicker + rings
    np.savez(tmp_path / "s.npz", projections=measured, angles=angles(60))
    recording = open_scan(tmp_path / "s.npz")

    scan = recording.read(2)
    binned_rings = binned(tomoflow.Scan(rings.expand_as(clean), geometry), 2).projections
    corrected = scan.replace(scan.projections - flicker - binned_rings - 0.15 * scan.projections**2)
    faults = {"beam_flicker": 0.05, "rings": 0.01, "hardening": 0.04}
    found = replace(methods.fbp(corrected), diagnostics=faults)
    reader = Reader.of(recording, found)
    assert reader.removed.response.tolist() == pytest.approx([0, 0.15, 0], abs=1e-3)

    part = reader.part(np.arange(60), slice(3, 12)).projections
    assert relative_error(part, clean[:, 3:12]) < relative_error(measured, clean) / 4
    roughness = (part - clean[:, 3:12]).mean(0).diff().std()
    assert roughness < 0.65 * rings.diff().std()


def test_a_finer_level_from_the_disk_is_corrected_as_the_copy_in_memory_is(tmp_path):
    recording = recorded(tmp_path, depth=24)
    views = torch.tensor([0, 7, 39])
    coarse = recording.read(4)[views]
    original = OnDisk(recording, 4, 1e9)
    finer = original.read(views, coarse.geometry.binned(0.5), coarse.replace(coarse.projections - 0.3))
    assert relative_error(finer.projections, recording.read(2).projections[views] - 0.3) < 1e-5
    assert original.has_room_for(finer.geometry)
    assert not original.has_room_for(finer.geometry.binned(0.05))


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
        monkeypatch.setattr(budget, "room", lambda *_, share=share, **__: share * slabs.needed(geometry))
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
