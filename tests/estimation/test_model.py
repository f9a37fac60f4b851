"""The fit's derivatives, the elimination of the image, and the motion that it hands on."""

from dataclasses import replace

import pytest
import torch

from tests.support import angles, blob
from tomoflow import Geometry, Projector, Scan
from tomoflow.estimation.blocks import motion_blocks
from tomoflow.estimation.model.level import Level
from tomoflow.estimation.model.sensitivities import Sensitivities
from tomoflow.estimation.motion import as_motion, first_image
from tomoflow.estimation.start import planned_rounds, started
from tomoflow.estimation.steps import elimination
from tomoflow.estimation.steps.image_system import ImagePrior, ImageSystem
from tomoflow.metrics import relative_error
from tomoflow.runtime.catalogue import FAULTS

GEOMETRIES = {
    "parallel": Geometry.parallel(angles(12), (32, 32), 36),
    "fan": Geometry.fan(angles(12), (32, 32), 36, source_distance=120, detector_distance=0),
    "cone": Geometry.cone(angles(12), (24, 24, 24), (24, 28), source_distance=120, detector_distance=0),
}


def still_sample(geometry):
    """The unbinned level of a still sample's scan, and unknowns that hold its true image."""
    image = blob(geometry.grid.points() / (0.45 * geometry.grid.shape[-1])).float()
    scan = Scan(Projector(geometry)(image), geometry)
    stage_table = torch.zeros(4, geometry.views).double()
    problem, unknowns = started(scan, frozenset(FAULTS), radius=99, stage_table=stage_table, factor=1)
    return Level(problem, 1), replace(unknowns, image=image)


def add_to_row(unknowns, table, row, values):
    """A copy of the unknowns with `values` added to one row of the named table."""
    rows = getattr(unknowns.tables, table).clone()
    rows[row] += values
    return replace(unknowns, tables=unknowns.tables._replace(**{table: rows}))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_sensitivities_are_the_derivatives_of_the_model(name):
    level, unknowns = still_sample(GEOMETRIES[name])
    unknowns = add_to_row(unknowns, "turn", 0, 5.0)
    sensitivities = Sensitivities(level, unknowns, level.operator(unknowns))
    rows = [("stage", row) for row in range(4 if name == "cone" else 2)]
    for table, row in [*rows, ("turn", 0), ("amplitudes", 1), ("beam", 1), ("response", 1)]:
        behind = level.residual(add_to_row(unknowns, table, row, -0.4))
        ahead = level.residual(add_to_row(unknowns, table, row, 0.4))
        finite_difference = (behind - ahead) / 0.8
        assert relative_error(sensitivities.of_row(table, row), finite_difference) < 0.13, (table, row)


@pytest.mark.parametrize("conserve_mass", [False, True])
def test_the_gradient_by_the_fields_is_the_transpose_of_their_sensitivity(conserve_mass):
    level, unknowns = still_sample(GEOMETRIES["fan"])
    unknowns = replace(unknowns, conserve_mass=conserve_mass)
    sensitivities = Sensitivities(level, unknowns, level.operator(unknowns))
    field = torch.randn(1, level.space.size).double()
    projections = torch.randn(12, 36)
    forward = (sensitivities.of_fields(field)[0] * unknowns.laws[1, :, None] * projections).sum()
    transposed = sensitivities.field_gradients(projections)[1] @ field[0]
    assert float(transposed) == pytest.approx(float(forward), rel=1e-3)


def test_the_elimination_gives_the_schur_complement():
    level, unknowns = still_sample(Geometry.parallel(angles(20), (10, 10), 14))
    noise = level.noise(0.01 * torch.randn(20, 14))
    blocks = [block for block in motion_blocks(level, unknowns) if block.name == "affine, law 0"]
    found = elimination.eliminate(level, unknowns, blocks, noise, iterations=200).curvature

    system = ImageSystem(level.operator(unknowns), noise, ImagePrior(unknowns.image, level))
    normal = system(torch.eye(100).view(-1, 10, 10)).flatten(1).double()
    sensitivities = Sensitivities(level, unknowns, system.operator)
    jacobian = noise(sensitivities.of_fields(blocks[0].basis) * unknowns.laws[0, :, None].float())
    coupling = system.backward(jacobian).flatten(1).double()
    curvature_if_image_known = (jacobian.flatten(1) @ jacobian.flatten(1).T).double()
    schur_complement = curvature_if_image_known - coupling @ torch.linalg.solve(normal, coupling.T)
    assert relative_error(found, schur_complement) < 0.003
    assert relative_error(found, curvature_if_image_known) > 0.05


def test_the_motion_counts_from_the_first_time_and_gives_the_fit_s_projections():
    level, unknowns = still_sample(GEOMETRIES["parallel"])
    space = level.space
    unknowns = add_to_row(unknowns, "fields", 0, 0.6 * space.affine[1] + 0.3 * space.bands[0][2])
    unknowns = add_to_row(unknowns, "fields", 1, space.shifts[0])
    unknowns = add_to_row(unknowns, "turn", 0, 3 * unknowns.laws[0])
    motion = as_motion(level, unknowns)
    assert motion(0.0).abs().max() < 1e-3
    projections = Projector(level.scan.geometry, motion)(first_image(level, unknowns, level.scan.grid))
    fitted = level.operator(unknowns)(unknowns.image)
    assert relative_error(projections, fitted) < 0.1 * relative_error(level.scan.projections, fitted)


def test_a_negligible_motion_is_none_and_a_shift_stays_a_shift():
    level, unknowns = still_sample(GEOMETRIES["parallel"])
    barely_shifted = add_to_row(unknowns, "fields", 0, 0.01 * level.space.shifts[0])
    assert as_motion(level, barely_shifted) is None
    shifted = add_to_row(unknowns, "fields", 0, level.space.shifts[0])
    assert as_motion(level, shifted).coefficients.shape == (1, 2)


def test_a_larger_budget_reaches_finer_levels():
    geometry = Geometry.parallel(angles(900), (1024, 1024), 1024)
    assert list(planned_rounds(geometry, 0)) == [32]
    assert min(planned_rounds(geometry, 1e12)) == 2


@pytest.mark.parametrize(
    ("span", "radius", "expected"),
    [(2 * torch.pi, 19, True), (2 * torch.pi, 30, False), (torch.pi, 19, False)],
)
def test_rays_are_seen_twice_only_over_a_whole_turn_with_the_sample_in_view(span, radius, expected):
    """Otherwise the image needs more iterations, or a still sample on an offset detector seems to move."""
    level, _ = still_sample(Geometry.parallel(torch.arange(12) * span / 12, (32, 32), 36))
    assert replace(level.problem, radius=radius).sees_rays_twice == expected
