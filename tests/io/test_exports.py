"""Each export is read back by another program's reader, and compared with an analytic phantom."""

import json
import re
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import tomoflow
from tests.support import angles
from tomoflow import Geometry, Motion, Result, Scan, methods
from tomoflow.cli import main
from tomoflow.estimation.model import axis
from tomoflow.io import Setup, from_astra
from tomoflow.io.exports import multiscale
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import Ellipsoids
from tomoflow.result import Registration, SequenceResult, large

DIVERGENT = {"source_distance": 200, "detector_distance": 100, "pixel_size": 1.5}
GEOMETRIES = {
    "parallel": Geometry.parallel(angles(90, 180), (56, 56), 64, pixel_size=0.9),
    "fan": Geometry.fan(angles(120), (56, 56), 64, **DIVERGENT),
    "arc": Geometry.fan(angles(20), (56, 56), 64, arc=True, **DIVERGENT),
    "parallel3d": Geometry.parallel(angles(12, 180), (40, 44, 44), (40, 48), pixel_size=(1.1, 1)),
    "cone": Geometry.cone(angles(12), (40, 44, 44), (44, 48), **DIVERGENT),
}
TILTS = np.linspace(-60, 60, 13)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def phantom(ndim):
    """Three unlike ellipsoids, with no mirror symmetry."""
    centres = torch.tensor([[1, -1, 1], [-4, 4, -3], [5, 2, 6]]).double()
    half_axes = torch.tensor([[12, 11, 14], [5, 6, 4], [4, 4, 5]]).double()
    values = torch.tensor([0.02, 0.04, 0.06]).double()
    return Ellipsoids(values, centres[:, -ndim:], torch.diag_embed(1 / half_axes[:, -ndim:]))


def jitter(grid, times, out_of_plane=0.0):
    """A random shift, and turn about z, at each time. In 3D, `out_of_plane` radians about y and x too."""
    generator = torch.Generator().manual_seed(0)
    sizes = [1.5, 1.5, 0.03] if grid.ndim == 2 else [1.5, 1.5, 1.5, 0.03, out_of_plane, out_of_plane]
    coefficients = torch.randn(len(times), len(sizes), generator=generator) * torch.tensor(sizes)
    return Motion(grid, bases.Rigid(), laws.Steps(times), coefficients)


def save_result(geometry, motion, **fields):
    """Saves as `r.h5` what a perfect reconstruction of the moving phantom would hold."""
    shape = phantom(geometry.grid.ndim)
    is_straight = motion is None or isinstance(motion.basis, bases.Global)
    scan = shape.scan(geometry, motion if is_straight else None)
    image = shape.frame(geometry.grid) if geometry.grid.ndim == 2 else rough_image(shape, geometry.grid)
    result = Result(scan=scan, image=image, motion=motion, method="align", converged=True, **fields)
    result.save("r.h5")
    return result


def rough_image(shape, grid):
    offsets = grid.points().movedim(0, -1)[..., None, :] - shape.centres
    is_inside = (offsets * shape.forms.diagonal(dim1=1, dim2=2)).square().sum(-1) <= 1
    return (is_inside * shape.values).sum(-1).float()


def save_faulty(name, out_of_plane=0.0):
    """The same for a sample that jitters, about an axis that is off centre and, in 3D, tilted."""
    nominal = GEOMETRIES[name]
    misplacement = torch.tensor([2.3, 0.04][: nominal.grid.ndim - 1], dtype=torch.float64)
    geometry, _ = axis.moved(nominal, misplacement)
    return save_result(
        geometry, jitter(nominal.grid, torch.arange(nominal.views) / nominal.views, out_of_plane)
    )


def export(flags):
    return main(["export", "r.h5", "--out", *flags.split()])


def read_stack(name):
    """An exported stack, and the geometry that its list of angles describes."""
    stack = tifffile.imread(f"{name}.tif")
    header = dict(re.findall(r"# (\w+): (.*)", Path(f"{name}.angles.txt").read_text()))
    beam = header.pop("beam")
    lengths = {key: np.array(text.split(), float).squeeze().tolist() for key, text in header.items()}
    radians = np.radians(np.loadtxt(f"{name}.angles.txt"))
    shape = tomoflow.load("r.h5").grid.shape
    return stack, getattr(Geometry, beam)(radians, shape, stack.shape[1:], **lengths)


def read_vectors(name):
    """ASTRA's two geometries, and the line integrals."""
    lines = Path(f"{name}.txt").read_text().splitlines()
    projection_geometry, volume_geometry = (json.loads(line[1:]) for line in lines[:2])
    projection_geometry["Vectors"] = np.loadtxt(f"{name}.txt")
    return projection_geometry, volume_geometry, np.load(f"{name}.projections.npy")


def error_from_still(projections, geometry):
    """Against the exact line integrals of the phantom at rest."""
    return relative_error(projections, phantom(geometry.grid.ndim).scan(geometry).projections)


def assert_still(projections, geometry):
    """Interpolating the phantom's sharp edges costs up to 4%, so the centres of mass give the finer check."""
    exact = phantom(geometry.grid.ndim).scan(geometry).projections.numpy()
    assert relative_error(projections, exact) < 0.045
    misses = np.subtract(*([*map(ndimage.center_of_mass, stack)] for stack in (projections, exact)))
    assert np.sqrt(np.mean(misses**2)) < 0.06


def assert_refused(flags, capsys, *words):
    before = sorted(Path().rglob("*"))
    capsys.readouterr()
    assert export(flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert all(word in line for word in words), line
    assert sorted(Path().rglob("*")) == before


@pytest.mark.parametrize("name", GEOMETRIES)
def test_corrected_projections_are_those_of_a_still_sample_in_an_ideal_scanner(name):
    result = save_faulty(name)
    assert export("p.tif --show projections") == 0
    stack, geometry = read_stack("p")
    assert_still(stack, geometry)
    assert error_from_still(result.scan.projections, GEOMETRIES[name]) > 0.25
    assert geometry.pixel_size == pytest.approx(GEOMETRIES[name].pixel_size)


@pytest.mark.parametrize("name", ["fan", "parallel3d", "cone"])
def test_every_format_holds_the_same_scan_and_tomoflow_reads_it(name):
    save_faulty(name)
    assert export("p.tif --show projections") == 0
    stack, geometry = read_stack("p")
    assert export("m.mrc --show projections") == export("n.npy --show projections") == export("p.nx") == 0
    np.testing.assert_array_equal(mrcfile.read("m.mrc"), stack)
    np.testing.assert_array_equal(np.load("n.npy"), stack)

    from_tiff = tomoflow.read("p.tif", Setup(angles="p.angles.txt"))
    from_nexus = tomoflow.read("p.nx")
    for scan in (from_tiff, from_nexus):
        np.testing.assert_allclose(scan.projections.squeeze(), stack, atol=1e-6)
        np.testing.assert_allclose(scan.geometry.angles, geometry.angles, atol=1e-7)
    assert from_nexus.geometry.pixel_size[-len(geometry.detector) :] == pytest.approx(geometry.pixel_size)
    for vectors in ("emitter", "centre"):
        found = getattr(from_nexus.geometry, vectors)[:, -2:]
        np.testing.assert_allclose(found, getattr(geometry, vectors)[:, -2:], atol=1e-4)


def test_a_cone_s_cropped_rows_keep_their_height_above_the_source(capsys):
    whole = GEOMETRIES["cone"]
    save_result(whole.cropped(slice(26, 40), slice(None)).raised(-11), None)
    assert export("p.tif --show projections") == 0
    stack, _ = read_stack("p")
    np.testing.assert_allclose(stack[:, -14:], tomoflow.load("r.h5").scan.projections, atol=1e-4)
    assert "added 22 rows" in capsys.readouterr().out


def test_a_note_gives_the_size_of_what_resampling_leaves(capsys):
    geometry = GEOMETRIES["parallel3d"]
    save_result(geometry, jitter(geometry.grid, torch.arange(12) / 12))
    assert export("a.tif --show projections") == 0
    assert "cannot undo" not in capsys.readouterr().out

    leaning = Setup(laminography=5).geometry(geometry.angles, (40, 44))
    save_result(leaning, None)
    assert export("b.tif --show projections") == 0
    largest = float(re.search(r"out of the detector's plane.* (\S+) at most", capsys.readouterr().out)[1])
    assert largest == pytest.approx(15 * np.tan(np.radians(5)), rel=0.1)  # The phantom reaches to 15.


@pytest.mark.parametrize("name", ["parallel", "fan", "parallel3d", "cone"])
def test_astra_s_vectors_are_exact_for_any_rigid_motion(name):
    save_faulty(name, out_of_plane=0.05)
    assert export("v.txt") == 0
    *geometries, projections = read_vectors("v")
    if projections.ndim == 3:
        projections = projections.swapaxes(0, 1)
    assert error_from_still(projections, from_astra(*geometries)) < 1e-5


@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_a_nearly_rigid_motion_is_exported_as_its_rigid_part(name, capsys):
    geometry = GEOMETRIES[name][::4]
    ndim = geometry.grid.ndim
    times = torch.arange(geometry.views, dtype=torch.float64) / geometry.views
    matrices = jitter(geometry.grid, times, out_of_plane=0.03).matrices(times).detach()
    matrices[:, :, :-1] += 0.01 * torch.eye(ndim)
    save_result(geometry, Motion(geometry.grid, bases.Affine(), laws.Steps(times), matrices))
    assert export("v.txt") == 0
    left_out = float(re.search(r"leaves out (\S+) voxels", capsys.readouterr().out)[1])
    assert left_out == pytest.approx(0.09, abs=0.015)  # A hundredth of the phantom's RMS radius.
    found = from_astra(*read_vectors("v")[:2])
    rigid = geometry.displaced(jitter(geometry.grid, times, out_of_plane=0.03).matrices(times).detach())
    torch.testing.assert_close(found.steps, rigid.steps, atol=2e-3, rtol=0)
    torch.testing.assert_close(found.centre, rigid.centre, atol=0.15, rtol=0)


def test_bending_counts_only_in_the_material(capsys):
    geometry = GEOMETRIES["parallel"][::6]
    coefficients = torch.zeros(1, 2, 9, 9)
    coefficients[0, 0, 0, 0] = 20  # In a corner, which is empty.
    save_result(geometry, Motion(geometry.grid, bases.BSpline(9), laws.Linear(), coefficients))
    assert export("p.nx") == 0
    coefficients[0, 0, 4, 4] = 20
    save_result(geometry, Motion(geometry.grid, bases.BSpline(9), laws.Linear(), coefficients))
    for flags in ("q.nx", "v.txt", "q.tif --show projections"):
        assert_refused(flags, capsys, "deforms by", "--basis rigid", "--method align")


def test_refusals_name_the_cause_and_write_nothing(capsys):
    geometry = GEOMETRIES["parallel"][::10]
    result = save_result(geometry, None, settings={"memory": 1e9})
    for flags in ("p.nx", "v.txt", "p.tif --show projections"):
        assert_refused(flags, capsys, "slabs", "without --memory")
    replace(result, settings={}, scan=result.scan.replace(1000 * result.scan.projections)).save("r.h5")
    assert_refused("p.nx", capsys, "transmission", ".tif")
    assert_refused("a.xf", capsys, "records none", "reconstruct")
    assert_refused("p.tif --show projections --times 0", capsys, "--times")
    assert_refused("p.zarr --show projections", capsys, ".tif")
    assert_refused("p.nx --show frames", capsys, "leave out --show")
    Path("p.angles.txt").write_text("mine")
    assert_refused("p.tif --show projections", capsys, "p.angles.txt exists")
    save_result(geometry.cropped(slice(24, None)), None)
    assert_refused("p.nx", capsys, "off centre", "ASTRA")
    save_result(GEOMETRIES["arc"], None)
    assert_refused("v.txt", capsys, "arc")

    image = result.image
    common = {"image": image, "method": "", "converged": True}
    frames = torch.stack([image, image])
    times = torch.tensor([0.0, 1.0]).double()
    SequenceResult(scan=result.scan, frame_times=times, frames=frames, flow=frames[None], **common).save(
        "r.h5"
    )
    assert_refused("p.nx", capsys, "flow", "--method align")
    Registration(motion=jitter(result.grid, times), fixed=image, **common).save("r.h5")
    assert_refused("p.nx", capsys, "no scan")


def save_tilt_series(tilt_axis):
    """Writes a stack whose images are shifted and rolled, and returns each image's true rigid motion."""
    nominal = Geometry.parallel(np.radians(TILTS), (56, 48, 48), (56, 48))
    generator = torch.Generator().manual_seed(1)
    faults = torch.randn(len(TILTS), 2, generator=generator).double() * torch.tensor([2, 0.03])
    rigid = ((faults + torch.tensor([1, 0.08]))[:, None] @ axis.axis_patterns(nominal))[:, 0]
    rigid[:, 0] = 2 * torch.randn(len(TILTS), generator=generator)
    rigid[:, 3] = 0.01 * torch.randn(len(TILTS), generator=generator)
    stack = phantom(3).scan(nominal.displaced(bases.Rigid().matrix(rigid))).projections.numpy()
    mrcfile.write("raw.mrc", np.ascontiguousarray(stack.swapaxes(1, 2) if tilt_axis == "x" else stack))
    np.savetxt("raw.rawtlt", TILTS)
    return rigid


def newstack(stack, transforms, shape):
    """Applies an .xf as IMOD defines it, to give images of `shape`."""
    aligned = []
    for image, (a11, a12, a21, a22, dx, dy) in zip(stack, transforms, strict=True):
        inverse = np.linalg.inv([[a22, a21], [a12, a11]])  # In the order (y, x).
        offset = (np.array(image.shape) - 1) / 2 - inverse @ ((np.array(shape) - 1) / 2 + [dy, dx])
        aligned.append(ndimage.affine_transform(image, inverse, offset, shape))
    return np.stack(aligned)


@pytest.mark.parametrize("tilt_axis", ["x", "y"])
@pytest.mark.parametrize("cropping", ["", "--views 1::2 --rows 10:52 --columns 2:41 --bin 2"])
def test_the_xf_aligns_the_stack_as_it_is_in_its_file(tilt_axis, cropping, capsys, monkeypatch):
    rigid = save_tilt_series(tilt_axis)
    views = slice(1, None, 2) if cropping else slice(None)
    height = 3.0 if cropping else 0.0  # Of the cropped rows' centre, which becomes the origin.

    def perfect_fit(scan, *_):
        matrices = bases.Rigid().matrix(rigid[views])
        coefficients = rigid[views].clone()
        coefficients[:, :3] += height * matrices[..., 0]
        motion = Motion(scan.grid, bases.Rigid(), laws.Steps(scan.times), coefficients)
        return Result(scan=scan, image=torch.ones(scan.grid.shape), motion=motion, method="", converged=True)

    monkeypatch.setattr("tomoflow.pipeline.reconstruction.run", perfect_fit)
    monkeypatch.setattr("tomoflow.cli.reconstructing.present", lambda *_: None)
    assert main(f"reconstruct raw.mrc --out r.h5 --quiet --tilt-axis {tilt_axis} {cropping}".split()) == 0
    assert export("a.xf") == 0
    transforms = np.loadtxt("a.xf")
    tilts = np.loadtxt("a.tlt")
    assert len(transforms) == len(tilts) == len(TILTS)
    np.testing.assert_allclose(np.linalg.det(transforms[:, :4].reshape(-1, 2, 2)), 1, atol=1e-4)  # No mirror.
    np.testing.assert_allclose(tilts[views], TILTS[views] + rigid[views, 3].rad2deg().numpy(), atol=0.1)

    aligned = newstack(mrcfile.read("raw.mrc"), transforms, (56, 48))
    if tilt_axis == "x":  # The reader's transpose had mirrored the sample along the axis.
        aligned = aligned[:, ::-1].copy()
    ideal = Geometry.parallel(np.radians(tilts[views]), (56, 48, 48), (56, 48))
    assert_still(aligned[views], ideal)
    assert ("counts from 1: 1,3,5,7,9,11,13" in capsys.readouterr().out) == bool(cropping)

    result = tomoflow.load("r.h5")
    replace(result, settings=result.settings | {"memory": 1e9}).save("r.h5")
    assert export("slabs.xf") == 0
    assert "found on the binned stack" in capsys.readouterr().out


@pytest.fixture
def small_pyramid(monkeypatch):
    """Makes the tests' frames count as large."""
    monkeypatch.setattr(multiscale, "COARSEST_SIZE", 16)
    monkeypatch.setattr(multiscale, "CHUNK_SIZE", 16)
    monkeypatch.setattr(large, "VOXELS_AT_ONCE", 3000)


def save_drifting(shape):
    geometry = Geometry.parallel(angles(4), shape, 20, voxel_size=(1.3, 1.1, 0.9)[-len(shape) :])
    motion = Motion(geometry.grid, bases.Shift(), laws.Linear(), [[1.5, -2, 1][-len(shape) :]])
    return save_result(geometry, motion)


@pytest.mark.usefixtures("small_pyramid")
def test_slabs_of_an_extended_image_are_cut_to_the_grid():
    result = save_drifting((9, 20, 22))
    result = replace(result, extended=torch.nn.functional.pad(result.image, [2] * 6, value=0.01))
    result.save("r.h5")
    assert export("f.npy --times 0.5") == 0
    np.testing.assert_allclose(np.load("f.npy")[0], result.frame(0.5), atol=1e-6)


def test_a_store_appears_whole_and_replaces_only_a_store(capsys, monkeypatch):
    save_drifting((20, 22))
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes").write_text("mine")
    assert_refused("mine.zarr --force", capsys, "not a Zarr store")
    assert export("f.zarr --times 0 0.1 1") == 0
    assert "t counts the frames" in capsys.readouterr().out
    assert_refused("f.zarr", capsys, "--force")
    assert export("f.zarr --force --show volume-change") == 0
    assert json.loads(Path("f.zarr/0/.zarray").read_text())["shape"] == [1, 20, 22]
    assert sorted(path.name for path in Path().iterdir()) == ["f.zarr", "mine.zarr", "r.h5"]

    def full_disk(*_):
        raise OSError("no space is left")

    monkeypatch.setattr(multiscale, "_fill", full_disk)
    assert_refused("f.zarr --force", capsys, "no space")
    assert_refused("g.zarr", capsys, "no space")
    Path("r.h5").rename("f.zarr/r.h5")
    assert main(["export", "f.zarr/r.h5", "--out", "f.zarr", "--force"]) == 1
    assert "the input itself" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("small_pyramid")
@pytest.mark.parametrize("shape", [(37, 40), (17, 20, 35)])
def test_ome_zarr_reads_the_frames_with_their_scales_and_pyramid(shape):
    parse_url = pytest.importorskip("ome_zarr.io").parse_url
    reader = pytest.importorskip("ome_zarr.reader").Reader
    result = save_drifting(shape)
    assert export("f.ome.zarr --times 0.25 0.75") == 0
    (image,) = reader(parse_url("f.ome.zarr"))()
    frames = result.frame([0.25, 0.75]).numpy()
    assert [entry["name"] for entry in image.metadata["axes"]] == ["t", *"zyx"[-len(shape) :]]
    assert len(image.data) == 3
    np.testing.assert_allclose(image.data[0], frames, atol=1e-6)

    # Each coarser voxel is the mean of a block, and lies at its centre.
    halves = [size // 2 for size in shape]
    blocks = frames[:, *(slice(2 * half) for half in halves)].reshape(
        2, *np.c_[halves, [2] * len(shape)].flat
    )
    means = blocks.mean(tuple(range(2, blocks.ndim, 2)))
    np.testing.assert_allclose(image.data[1], means, atol=1e-6)
    for factor, (scale, shift) in zip((1, 2), image.metadata["coordinateTransformations"], strict=False):
        assert scale["scale"] == pytest.approx([0.5, *(factor * size for size in result.grid.voxel_size)])
        centres = [float(coordinates[:factor].mean()) for coordinates in result.grid.axes()]
        assert shift["translation"] == pytest.approx([0.25, *centres])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parallel3d", "cone"])
def test_the_nxtomo_package_reads_the_scan(name):
    nxtomo = pytest.importorskip("nxtomo")
    save_faulty(name)
    assert export("p.nxs") == export("p.tif --show projections") == 0
    stack, geometry = read_stack("p")
    entry = nxtomo.NXtomo().load("p.nxs", "entry0000", detector_data_as="as_numpy_array")
    nxtomo.NXtomo.check_consistency(entry, raises_error=True)
    detector = entry.instrument.detector
    keys = np.array([key.value for key in detector.image_key])
    projections, flat, dark = (detector.data[keys == key] for key in range(3))
    np.testing.assert_allclose(-np.log((projections - dark) / (flat - dark)), stack, atol=1e-6)
    np.testing.assert_allclose(entry.sample.rotation_angle.m_as("rad")[keys == 0], geometry.angles, atol=1e-6)
    sizes = (detector.y_pixel_size.m_as("mm"), detector.x_pixel_size.m_as("mm"))
    assert sizes == pytest.approx(geometry.pixel_size)
    if name == "cone":
        assert entry.instrument.source.distance.m_as("mm") == pytest.approx(-200, abs=0.02)
        assert detector.distance.m_as("mm") == pytest.approx(100, abs=0.02)


def astra_sirt(astra, projection_geometry, volume_geometry, sinogram):
    kind = "line_fanflat" if "fan" in projection_geometry["type"] else "linear"
    projector = astra.create_projector(kind, projection_geometry, volume_geometry)
    sinogram = np.ascontiguousarray(sinogram)
    return astra.create_reconstruction("SIRT", projector, sinogram, 60, use_minc="yes", minc=0)[1]


def astra_circle(astra, geometry):
    """ASTRA's own circular geometry, from nothing but the angles, the pixel size and the distances."""
    common = (geometry.pixel_size[-1], geometry.detector[-1], geometry.angles.numpy())
    if geometry.beam == "parallel":
        return astra.create_proj_geom("parallel", *common)
    distances = (float(geometry.emitter[0].norm()), float(geometry.centre[0].norm()))
    return astra.create_proj_geom("fanflat", *common, *distances)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parallel", "fan"])
def test_astra_reconstructs_our_image_from_either_export(name):
    astra = pytest.importorskip("astra")
    result = save_faulty(name)
    assert export("v.txt") == export("p.tif --show projections") == 0
    ours = methods.sirt(result.scan, result.motion, iterations=60).image
    projection_geometry, volume, projections = read_vectors("v")
    stack, ideal = read_stack("p")
    from_vectors = astra_sirt(astra, projection_geometry, volume, projections)
    from_stack = astra_sirt(astra, astra_circle(astra, ideal), volume, stack)
    uncorrected = astra_sirt(astra, astra_circle(astra, GEOMETRIES[name]), volume, projections)
    for image in (from_vectors, from_stack):
        assert relative_error(image, ours) < 0.05
        assert relative_error(image, result.image) < relative_error(uncorrected, result.image) / 3


@pytest.mark.slow
def test_astra_reconstructs_a_parallel_volume_slice_by_slice():
    astra = pytest.importorskip("astra")
    nominal = Geometry.parallel(angles(60, 180), (36, 44, 44), (36, 48))
    geometry, _ = axis.moved(nominal, torch.tensor([2.3, 0.04], dtype=torch.float64))
    result = save_result(geometry, jitter(nominal.grid, torch.arange(60) / 60))
    assert export("p.tif --show projections") == 0
    stack, ideal = read_stack("p")
    rows = [13, 18, 23]

    def slices(projections, geometry):
        geometries = astra_circle(astra, geometry), astra.create_vol_geom(44, 44)
        return np.stack([astra_sirt(astra, *geometries, projections[:, row]) for row in rows])

    ours = methods.sirt(result.scan, result.motion, iterations=60).image[rows]
    assert relative_error(slices(stack, ideal), ours) < 0.06
    assert relative_error(slices(result.scan.projections, nominal), ours) > 0.3


@pytest.mark.slow
def test_a_cone_s_vectors_give_our_volume():
    result = save_faulty("cone", out_of_plane=0.05)
    assert export("v.txt") == 0
    *geometries, projections = read_vectors("v")
    handed_on = Scan(projections.swapaxes(0, 1), from_astra(*geometries))
    ours = methods.sirt(result.scan, result.motion, iterations=5).image
    assert relative_error(methods.sirt(handed_on, iterations=5).image, ours) < 1e-4
