"""`reconstruct` with no hints finds the model, and is honest about it."""

import math
import shlex
from dataclasses import replace

import pytest
import torch

import tomoflow
from tests.support import angles, blob
from tomoflow import Geometry, Motion, Scan, methods, phantoms
from tomoflow.cli import main
from tomoflow.io.arrays import write_arrays
from tomoflow.losses import MotionART
from tomoflow.methods import _axis
from tomoflow.methods._discovery import rivals, uncertainty
from tomoflow.methods._discovery.hypothesis import Hypothesis
from tomoflow.methods._discovery.spaces import AFFINE, LADDER, Material
from tomoflow.methods._level import Level
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.motion.named import Name

GEOMETRY = Geometry.parallel(angles(60), (40, 40), 48)
TIMES = torch.tensor([0.2, 0.45, 0.7, 0.9])
STRAIN = [[[0.12, 0.04, 1.0], [-0.05, -0.08, -1.5]]]


def sample(basis, law, coefficients, geometry=GEOMETRY, **options):
    still = phantoms.MovingPhantoms(geometry, 1, seed=3).phantom(0)
    return replace(still, motion=Motion(geometry.grid, basis, laws.Functions(law), coefficients, **options))


def gap_closed(result, phantom):
    frames = torch.stack([phantom.frame(result.grid, time) for time in TIMES])
    others = methods.tv(result.scan), methods.tv(result.scan, phantom.motion)
    found, ignored, known = (relative_error(other.frame(TIMES), frames) for other in (result, *others))
    return (ignored - found) / (ignored - known)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda t: t, "deforms evenly, steadily."),
        (lambda t: (t > 0.36).double(), "deforms evenly, in a jump at t = 0.358."),
        (lambda t: torch.sin(3.4 * math.pi * t) ** 2, "cycles, by 1 learned law."),
        (lambda t: t**3, "smooth curve of 4 knots, by 1 learned law."),
    ],
    ids=["steady", "jump", "breathing", "accelerating"],
)
def test_the_course_in_time_is_found_named_and_covered(law, words):
    phantom = sample(bases.Affine(), law, STRAIN)
    result = tomoflow.reconstruct(phantom.scan(GEOMETRY, noise=0.01))
    assert result.verdict.splitlines()[0].endswith(words)
    assert result.converged
    assert gap_closed(result, phantom) > 0.9
    inside = (result.frame(TIMES) > 0.1)[:, None].expand(-1, 2, -1, -1)
    miss, reach = (result.displacement(TIMES) - phantom.motion(TIMES)).abs(), 2 * result.uncertainty(TIMES)
    assert (miss < reach)[inside].float().mean() > 0.85
    assert reach[inside].median() < 1


@pytest.mark.slow
def test_the_printed_flags_repeat_the_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    phantom = sample(bases.Affine(), lambda t: torch.sin(3.4 * math.pi * t) ** 2, STRAIN)
    offset = Geometry.parallel(angles(60), (40, 40), 48, detector_offset=2.5)
    write_arrays(
        "scan.npz",
        projections=phantom.scan(offset, noise=0.01).projections,
        angles=angles(60),
        shape=(40, 40),
    )
    assert main(["reconstruct", "scan.npz", "--quiet", "--out", "a b.h5"]) == 0
    (flags,) = [
        line.partition(": ")[2] for line in capsys.readouterr().out.splitlines() if line.startswith("Repeat")
    ]
    assert main(["reconstruct", "scan.npz", "--quiet", *shlex.split(flags)]) == 0
    first, again = tomoflow.load("a b.h5"), tomoflow.load("result.h5")
    assert first.diagnostics["axis_column"] == pytest.approx(23.5 - 2.5, abs=0.1)
    assert relative_error(again.frame(TIMES), first.frame(TIMES)) < 0.02
    assert first.verdict.startswith("Model: ")
    assert first.uncertainty(0.3).shape == (2, 40, 40)


@pytest.mark.slow
def test_a_sample_that_keeps_its_mass_is_told_apart_in_any_unit():
    geometry = Geometry.parallel(angles(60), (40, 40), 48, voxel_size=1e-5, pixel_size=1e-5)
    phantom = sample(
        bases.Affine(), lambda t: t / 100, [[[0.2, 0, 0], [0, 0.05, 0]]], geometry, conserve_mass=True
    )
    result = tomoflow.reconstruct(phantom.scan(geometry, torch.arange(60) / 0.6, noise=0.01))
    assert result.settings["flags"].startswith("--basis affine --law linear --conserve-mass")
    assert abs(result.diagnostics["mass_change"]) < 0.01


@pytest.mark.slow
def test_a_volume_s_turn_is_found():
    geometry = Geometry.cone(angles(32), (16, 16, 16), (20, 22), source_distance=100, detector_distance=20)
    phantom = sample(bases.Rigid(), lambda t: t, [[1.5, 0, 0, 0.2, 0, 0]], geometry)
    result = tomoflow.reconstruct(phantom.scan(geometry, noise=0.005))
    assert result.settings["model"] == "rigid × linear"
    assert result.diagnostics["turn_degrees"] == pytest.approx(-math.degrees(0.2 * 31 / 32), abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("turns", [1, 4])
def test_inflow_goes_to_optical_flow_or_is_not_called_converged(turns):
    geometry = Geometry.parallel(angles(24 * turns, 360 * turns), (32, 32), 40)
    times = (torch.arange(24 * turns) // (3 * turns)).double()
    body = phantoms.Body(phantoms.ball, 28, 0.3, lambda _: (0, 0))
    scene = phantoms.Scene(
        [body, phantoms.Body(phantoms.ball, 9, 1.0, lambda t: (3, -4) if t % 4 > 1 else (99, 99))]
    )
    result = tomoflow.reconstruct(scene.scan(geometry, times, noise=0.003))
    if turns == 1:
        assert not result.converged
        assert "Structure remains" in result.verdict
    else:
        frames = scene.frames(geometry.grid, [0, 7]).sum((1, 2))
        assert result.method == "optical_flow"
        assert result.diagnostics["mass_change"] == pytest.approx(float(frames[1] / frames[0]) - 1, abs=0.03)


@pytest.mark.parametrize(
    ("views", "times"), [(1, None), (5, None), (24, torch.zeros(24)), (12, torch.arange(12) // 6)]
)
@pytest.mark.parametrize("shape", [(7, 9), (1, 12, 12)])
def test_the_smallest_scans_get_a_verdict(views, times, shape):
    geometry = Geometry.parallel(angles(views, 180), shape, 13 if len(shape) == 2 else (1, 13))
    result = tomoflow.reconstruct(phantoms.Phantom(blob, 8).scan(geometry, times, noise=0.02))
    assert result.image.isfinite().all()
    assert result.verdict.startswith(
        "Model: the sample is " + ("still" if views == 12 else "taken to be still")
    )


def test_an_empty_scan_is_refused():
    with pytest.raises(ValueError, match="all zero"):
        tomoflow.reconstruct(Scan(torch.zeros(GEOMETRY.projection_shape), GEOMETRY))


@pytest.mark.parametrize(("degrees", "count"), [(100, 0), (180, 1), (360, 2), (1080, 7)])
def test_half_turns_are_counted(degrees, count):
    geometry = Geometry.parallel(angles(degrees // 5, degrees), (4, 4), 4)
    assert rivals.half_turns(Scan(torch.zeros(geometry.projection_shape), geometry)) == count


def test_a_hypothesis_keeps_its_motion_as_it_is_recast():
    scan, fields = (
        Scan(torch.zeros(GEOMETRY.projection_shape).double(), GEOMETRY),
        torch.randn(3, 6).double() / 10,
    )
    material = Material(blob(GEOMETRY.grid.points() / 20), scan.grid, scan.grid)
    plain = Hypothesis(scan, AFFINE, (Name("linear"), Name("wave", 3.3)), fields=fields)
    learned = plain.extended(Name("jump", 0.4)).modes(material)[0].truncated(3)
    for other in (
        learned.unlearned(),
        learned.updated(learned.unknowns(learning=True)[1]),
        learned.with_further_law(),
        learned.renamed((Name("spline", 5), Name("wave", 3.3, 2))),
        plain.extended(Name("wave", 5.0), torch.ones(2, 1).double()),
        plain.in_space(LADDER[5], material),
    ):
        assert relative_error(other.motion(TIMES), plain.motion(TIMES)) < 1e-3
    # A small step of the linear model moves the laws as it says.
    learned = (
        Hypothesis(scan, AFFINE)
        .extended(Name("wave", 3.3), torch.ones(2, 1).double())
        .extended(Name("linear"))
    )
    learned = replace(learned, fields=fields[:2])
    model, values = learned.unknowns(learning=True)
    stepped, image = values + 1e-4 * torch.randn_like(values) / model.stiffness, blob(scan.grid.points() / 20)
    before, linear = (MotionART(scan, model).marched(image, point) for point in (values, stepped))
    exact = tomoflow.Projector(GEOMETRY, learned.updated(stepped).motion)(image)
    assert relative_error(exact - before, linear - before) < 0.02


def test_the_draws_have_the_covariance_of_the_schur_complement(monkeypatch):
    monkeypatch.setattr(uncertainty, "DRAWS", 60)
    geometry = Geometry.parallel(angles(14), (8, 8), 10)
    image = blob(geometry.grid.points() / 4)
    scan = Scan(tomoflow.Projector(geometry)(image), geometry)
    model, values = Hypothesis(scan, names=(Name("linear"),)).unknowns()
    level = Level(scan, model, 0.02, 1.2, 0.25)
    draws = uncertainty.deviations(level, image, values)
    x = level.join(image, values)
    curvature = level.quadratic(x, hold_motion=False).curvature
    matrix = torch.stack([curvature(column) for column in torch.eye(len(x)).double()])
    expected, held = (0.02 * m.inverse().diagonal()[-2:].sqrt() for m in (matrix, matrix[-2:, -2:]))
    assert draws.square().mean(0)[0].sqrt().tolist() == pytest.approx(expected.tolist(), rel=0.25)
    assert (expected > 1.5 * held).any()


def test_the_axis_is_fitted_along_the_right_rays_of_a_few_views():
    scan = Scan(torch.zeros(GEOMETRY.projection_shape), GEOMETRY)
    model, views, offset = _axis.axis_model(scan), torch.tensor([3, 20, 41]), torch.ones(1, 1).double()
    whole, some = (m.deformation(m.laws, offset).matrices for m in (model, model[views]))
    assert torch.equal(some, whole[views])


@pytest.mark.parametrize("text", ["linear", "spline:5", "cosine:2.35", "wave:3.5:2", "jump:0.413", "steps"])
def test_names_print_as_they_parse_and_start_at_zero(text):
    name, times = Name.parse(text), 0.25 + torch.arange(8).double() / 8
    assert str(name) == text
    assert text == "steps" or not name.law(times)(times[0]).any()


@pytest.mark.parametrize("text", ["", "wave", "wave:x", "linear:2", "spline:2.5", "wave:1:2:3", "sine:2"])
def test_other_texts_are_no_names(text):
    assert Name.parse(text) is None
