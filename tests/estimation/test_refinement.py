"""The finer levels of the main fit."""

import math
from dataclasses import replace

import pytest
import torch

from tests.support import angles
from tomoflow import Geometry, Motion
from tomoflow.estimation.fit import fit
from tomoflow.estimation.model.level import Level
from tomoflow.estimation.motion import as_motion
from tomoflow.estimation.refinement import finer_level, refining_round
from tomoflow.estimation.rounds import Estimate, on_level
from tomoflow.estimation.start import started
from tomoflow.io import open_scan
from tomoflow.io.formats.arrays import write_arrays
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import Ellipsoids
from tomoflow.pipeline.large.original import OnDisk
from tomoflow.result import History
from tomoflow.runtime.catalogue import FAULTS

SIZE = 192
GEOMETRY = Geometry.parallel(angles(400), (SIZE, SIZE), SIZE)
STRAIN = [[[0.008, 0.012, 0.5], [-0.006, -0.01, -0.4]]]


def fine_grains(motion=None):
    """Exact projections of discs that are two to four pixels wide."""
    generator = torch.Generator().manual_seed(0)
    places = torch.rand(3, 500, generator=generator, dtype=torch.float64)
    centres = 0.6 * SIZE * (places[:2].T - 0.5)
    forms = torch.eye(2, dtype=torch.float64) / (1 + places[2, :, None, None])
    return Ellipsoids(torch.ones(500), centres, forms).scan(GEOMETRY, motion, noise=0.02)


def problem_of(scan, factor, original=None):
    stage = torch.zeros(4, scan.geometry.views, dtype=torch.float64)
    return started(scan, frozenset(FAULTS), math.inf, stage, factor, original)


@pytest.fixture(scope="module")
def head():
    return problem_of(Ellipsoids.head(SIZE).scan(GEOMETRY, noise=0.01), 8)


@pytest.mark.parametrize(
    ("factor", "travel", "expected"),
    [
        (8, 0.0, 4),  # So coarse a level could have missed a motion that blurs.
        (4, 0.1, None),
        (4, 0.5, 2),
        (3, 0.5, 2),
        (2, 0.5, None),
    ],
)
def test_the_levels_go_on_while_the_next_could_sharpen_the_image(head, factor, travel, expected):
    problem, unknowns = head
    level = Level(problem, factor)
    finer = finer_level(level, Estimate(on_level(level, unknowns), {}), travel)
    assert (finer and finer.factor) == expected


def test_the_levels_go_on_where_a_deformation_could_hide_but_not_for_a_shift(head):
    problem, unknowns = head
    level = Level(problem, 4)
    amounts = 0.3 * torch.randn(32, 9, 1)
    for field, goes_on in ((problem.space.affine[0], True), (problem.space.shifts[0], False)):
        estimate = Estimate(on_level(level, unknowns), {}, errors=amounts * field)
        assert (finer_level(level, estimate, 0.0) is not None) == goes_on


def test_a_level_takes_some_views_unless_each_has_its_own_jitter(head):
    problem, unknowns = head
    coarse = Level(problem, 8)
    assert finer_level(coarse, Estimate(unknowns, {}), 1).scan.geometry.views == 3 * SIZE / 4
    stage = torch.randn_like(unknowns.tables.stage)
    shaken = replace(unknowns, tables=unknowns.tables._replace(stage=stage))
    assert finer_level(coarse, Estimate(shaken, {"jitter 0": 1.0}), 1).scan.geometry.views == GEOMETRY.views


def test_a_level_of_some_views_has_their_rows_of_the_residual(head):
    problem, unknowns = head
    tables = unknowns.tables._make(0.1 * torch.randn_like(table) for table in unknowns.tables)
    unknowns = replace(unknowns, tables=tables)
    views = torch.tensor([3, 4, 150, 399])
    of_some = Level(problem, 8, views).residual(unknowns)
    assert relative_error(of_some, Level(problem, 8).residual(unknowns)[views]) < 1e-5


def motion_error(level, estimate, truth):
    """The RMS at the last time, in pixels, among the grains."""
    found = as_motion(level, estimate.unknowns)
    error = truth(0.99) - (0 if found is None else found.displacement(0.99, GEOMETRY.grid))
    return float(error[:, 40:-40, 40:-40].square().sum(0).mean().sqrt())


@pytest.mark.slow
@torch.no_grad()
def test_refining_finds_a_slight_motion_that_the_coarse_levels_have_missed(tmp_path):
    """The scan in memory is binned eightfold, so the finer levels come from the disk."""
    truth = Motion(GEOMETRY.grid, bases.Affine(), laws.Linear(), STRAIN)
    write_arrays(tmp_path / "s.npz", projections=fine_grains(truth).projections, angles=GEOMETRY.angles)
    recording = open_scan(tmp_path / "s.npz")
    problem, still = problem_of(recording.read(8), 1, OnDisk(recording, 8, 2e9))
    refined = Estimate(still, {})
    for level in (Level(problem, 1 / 2), Level(problem, 1 / 4)):
        refined = refining_round(level, refined, Level(problem, 1), lambda *_: None)
    assert level.binning == 2
    assert motion_error(level, Estimate(still, {}), truth) > 0.8
    assert motion_error(level, refined, truth) < 0.25


@pytest.mark.slow
@torch.no_grad()
def test_refining_leaves_a_still_sample_still():
    problem, start = problem_of(fine_grains(), 8)
    level, refined = fit(problem, start, {8: 3}, History(), refine=True)
    assert level.factor <= 4
    assert as_motion(level, refined.unknowns) is None
