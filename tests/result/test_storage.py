from dataclasses import replace
from pathlib import Path

import h5py
import pytest
import torch

import tomoflow
from tests.support import GEOMETRIES
from tomoflow import Motion, Result, Scan
from tomoflow.motion import bases, laws

MOTIONS = [
    (bases.Rigid(), laws.Steps([0, 0.3, 0.6])),
    (bases.Affine(), laws.Spline(4)),
    (bases.Mesh(3, extent=20), laws.Linear()),
    (bases.BSpline(4), laws.Functions(lambda t: 1 - torch.cos(14 * t), torch.sqrt)),
    (bases.Bernstein(3), laws.Samples([0, 1], [[0, 1], [2, 3]])),
    (bases.Dense(), laws.Linear()),
]


def example(name="arc", basis=None, law=None):
    """A result of random values on the geometry of that name, with a motion if a basis is given."""
    geometry = GEOMETRIES[name]
    motion = None
    if basis is not None:
        motion = Motion(geometry.grid, basis, law, conserve_mass=True)
        motion.coefficients.data.normal_(std=0.1)
    return Result(
        scan=Scan(torch.rand(geometry.projection_shape), geometry, notes=["read so"]),
        image=torch.rand(geometry.grid.shape),
        motion=motion,
        method="joint",
        converged=True,
        history=[{"residual": 0.5}],
        settings={"binning": [2.0, 1.0]},
        diagnostics={"noise": 0.25},
        notes=("±1°",),
    )


@pytest.mark.parametrize("name", ["arc", "helix"])
@pytest.mark.parametrize(("basis", "law"), [(None, None), *MOTIONS], ids=repr)
def test_a_result_comes_back_whole(name, basis, law, tmp_path):
    saved = example(name, basis, law)
    saved.save(tmp_path / "result.h5")
    loaded = tomoflow.load(tmp_path / "result.h5")
    for field in ("method", "converged", "history", "settings", "diagnostics", "notes"):
        assert getattr(loaded, field) == getattr(saved, field)
    assert torch.equal(loaded.residual, saved.residual)
    assert torch.allclose(replace(loaded).residual, saved.residual, atol=1e-5)  # Computed anew.
    assert torch.allclose(loaded.frame([0.123, 1]), saved.frame([0.123, 1]), atol=1e-4)
    assert loaded.scan.notes == ("read so",)


def test_format_version_1_opens():
    result = tomoflow.load(Path(__file__).with_name("version-1.h5"))
    assert result.method == "sirt"
    assert result.scan.geometry.beam == "fan"
    assert result.motion.basis == bases.Mesh((2, 3), 6.0)
    assert result.displacement(0.5)[:, 0, 0].tolist() == pytest.approx([0.5, 0.5])
    assert torch.allclose(replace(result).residual, result.residual, atol=1e-4)


def test_a_failed_save_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "result.h5"
    example().save(path)
    before = path.read_bytes()
    with pytest.raises(TypeError):
        replace(example(), settings={"unsaveable": object()}).save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_foreign_damaged_and_newer_files_are_named(tmp_path):
    path = tmp_path / "result.h5"
    example().save(path)
    cut = tmp_path / "cut.h5"
    cut.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        tomoflow.load(cut)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99"):
        tomoflow.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(ValueError, match="not a tomoflow result"):
        tomoflow.load(path)
