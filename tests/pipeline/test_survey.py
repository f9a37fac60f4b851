"""What the projections show before anything is reconstructed."""

from dataclasses import replace

import pytest
import torch

from tests.support import angles
from tomoflow import Geometry, Grid, Scan, phantoms
from tomoflow.pipeline.survey.first_guess import mirror_column
from tomoflow.pipeline.survey.survey import survey
from tomoflow.runtime.catalogue import FAULTS

ALL = frozenset(FAULTS)
GEOMETRY = Geometry.parallel(angles(90), (64, 64), 64)
HEAD = phantoms.Phantom(phantoms.shepp_logan, 56)


@pytest.mark.parametrize("noise", [0, 0.002, 0.05])
@pytest.mark.parametrize(
    "phantom", [HEAD, phantoms.Phantom(phantoms.checkerboard, 36)], ids=["head", "board"]
)
def test_a_clean_scan_is_left_as_it_is(phantom, noise):
    scan = phantom.scan(GEOMETRY, noise=noise)
    surveyed = survey(scan, ALL)
    assert surveyed.found == {}
    assert surveyed.scan.grid == surveyed.shown == scan.grid
    assert torch.equal(surveyed.scan.projections, scan.projections)


@pytest.mark.parametrize("view", [0, 40, 89])
def test_zingers_and_a_blank_view_are_masked_unless_ignored(view):
    scan = HEAD.scan(GEOMETRY, noise=0.005)
    peak = scan.projections.max()
    hit = torch.rand(90, 64) < 0.004
    spoiled = scan.projections - peak * hit
    spoiled[view] = 3 * peak
    hit[view] = True
    masked = ~survey(scan.replace(spoiled), ALL).scan.mask
    assert masked[view].all()
    assert (masked != hit).sum() <= 2
    assert survey(scan.replace(spoiled), ALL - {"zingers", "blanks"}).scan.mask is None


@pytest.mark.parametrize("level", [-0.1, 0.3])
def test_air_is_brought_to_zero(level):
    scan = HEAD.scan(GEOMETRY, noise=0.005)
    offset = level * float(scan.projections.max())
    surveyed = survey(scan.replace(scan.projections + offset), ALL)
    assert surveyed.found["beam_level"] == pytest.approx(offset, rel=0.02)
    assert surveyed.scan.grid == scan.grid


@pytest.mark.parametrize("width", [80, 120])
def test_a_wide_sample_is_no_dim_beam_and_gets_a_grid_that_holds_it(width):
    wide = replace(GEOMETRY, grid=Grid((128, 128)))
    projections = phantoms.Phantom(phantoms.ball, width).scan(wide, noise=0.005).projections
    surveyed = survey(Scan(projections, GEOMETRY), ALL - {"axis"})
    assert surveyed.found == {}
    assert surveyed.shown == GEOMETRY.grid
    assert width < 2 * surveyed.radius < surveyed.scan.grid.shape[0] < 1.7 * width


@pytest.mark.parametrize("offset", [-22, 20])
@pytest.mark.parametrize(
    "fan", [{}, {"source_distance": 150, "detector_distance": 0}], ids=["parallel", "fan"]
)
def test_an_axis_near_the_edge_is_found_and_widens_the_image(offset, fan):
    build = Geometry.fan if fan else Geometry.parallel
    true = build(angles(120), (100, 100), 64, detector_offset=offset, **fan)
    projections = phantoms.Phantom(phantoms.shepp_logan, 96).scan(true, noise=0.005).projections
    scan = Scan(projections, build(angles(120), (64, 64), 64, **fan))
    assert mirror_column(scan) == pytest.approx(31.5 - offset, abs=0.6)
    assert survey(scan, ALL).shown.shape[0] >= 90


def test_a_rod_that_leaves_the_cone_gets_a_longer_grid():
    geometry = Geometry.cone(angles(12), (16, 24, 24), (16, 28), source_distance=50, detector_distance=0)
    rod = phantoms.Phantom(lambda points: phantoms.ball(points[1:]), 20)
    scan = Scan(rod.scan(replace(geometry, grid=Grid((30, 24, 24)))).projections, geometry)
    surveyed = survey(scan, ALL)
    assert surveyed.shown == scan.grid
    assert surveyed.scan.grid.shape[0] >= 16 * (50 + 10) / 50
    assert survey(scan, ALL - {"truncation"}).scan.grid == scan.grid
