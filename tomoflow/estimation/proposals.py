"""Laws, carriers and local refinements that the estimate and its residual suggest."""

from dataclasses import replace

import torch
from torch import Tensor

from tomoflow.estimation import courses
from tomoflow.estimation.blocks import bump_name
from tomoflow.estimation.image_step import Solved
from tomoflow.estimation.level import Level
from tomoflow.estimation.sensitivities import Sensitivities
from tomoflow.estimation.unknowns import Unknowns

LEARNED = 2  # At most, of laws beyond the polynomials and of carriers beyond the shifts.
NOTABLE = 0.05  # Of the whole motion, which each must hold.


def with_proposals(level: Level, solved: Solved, variances: dict[str, float]) -> Unknowns:
    """About the same motion, with room for what the residual asks, and without the bumps that are unused."""
    proposed = _field_in_residual(level, solved) if variances else level.space.shifts[:0]
    unknowns = _in_principal_components(level, solved.unknowns, proposed)
    bumps = {bump for bump in unknowns.bumps if variances.get(bump_name(*bump))}
    bumps.add(_most_pulled_node(level, replace(solved, unknowns=unknowns)))
    return replace(unknowns, bumps=tuple(sorted(bump for bump in bumps if bump[0] < len(unknowns.laws))))


def _in_principal_components(level: Level, unknowns: Unknowns, proposed: Tensor) -> Unknowns:
    """About the same motion, with its principal components as the first laws and as the carriers.

    So a course in time that a carrier has found becomes a law, whose field is then free; and a field that
    a law has found becomes a carrier, whose course is then free. `proposed` fields join the carriers.
    """
    space = level.space
    shifts = len(space.shifts)
    views = level.scan.geometry.views
    per_view = unknowns.per_view()
    polynomials = level.problem.courses[: courses.POLYNOMIALS]
    deforming = per_view - unknowns.tables.amplitudes[:shifts].T @ space.shifts
    learned = _principal_courses(
        courses.without(space.weighted(deforming).T, polynomials).T, float(space.rms(per_view).norm())
    )
    laws = torch.cat([polynomials, learned])
    # Largest first. A tiny diagonal keeps laws that have no field in their order.
    sizes = space.weighted(laws @ per_view / views)
    moments = sizes @ sizes.T
    order = torch.diag(torch.arange(len(laws), 0, -1)) * (1e-9 * float(moments.trace()) or 1)
    laws = torch.linalg.eigh(moments + order).eigenvectors.flip(1).T @ laws
    principal = laws @ per_view / views
    sizes = space.rms(principal)
    notable = principal[:LEARNED][sizes[:LEARNED] > NOTABLE * sizes.max()]
    # A slow motion keeps the plain polynomials. Mixed anew in each round, they would escape their priors.
    laws = laws if len(learned) else polynomials
    fields = laws @ per_view / views

    others = torch.cat([notable, proposed])
    carriers = torch.cat([space.shifts, others / space.rms(others)[:, None]])
    rest = space.weighted(per_view - laws.T @ fields)
    amplitudes = torch.zeros(len(carriers), views, dtype=torch.float64)
    amplitudes[:shifts] = space.weighted(space.shifts) @ rest.T
    tables = unknowns.tables._replace(fields=fields, amplitudes=amplitudes)
    return replace(unknowns, laws=laws, carriers=carriers, tables=tables)


def _principal_courses(per_view: Tensor, whole: float) -> Tensor:
    """(course, view): of a table (view, entry), those that hold a notable part of the norm `whole`."""
    vectors, sizes, _ = torch.linalg.svd(per_view, full_matrices=False)
    return vectors.T[:LEARNED][sizes[:LEARNED] > NOTABLE * whole] * len(per_view) ** 0.5


def _field_in_residual(level: Level, solved: Solved) -> Tensor:
    """(0 or 1, field entry): a smooth field that explains the residual, if it may move freely in time.

    Some field always explains a little. This one must explain three times what the best would of noise.
    """
    space = level.space
    noise = solved.system.noise
    candidates = torch.cat([space.shifts, space.affine, space.bands[0]])
    views = level.scan.geometry.views
    white = noise(solved.residual).flatten(1)
    changes = noise(Sensitivities(level, solved.unknowns, solved.system.operator).of_fields(candidates))
    changes = changes.flatten(2).transpose(0, 1)
    gradients = (changes @ white[..., None])[..., 0].cpu().double()
    curvatures = (changes @ changes.mT).cpu().double()

    # Alternating least squares for the course and the field, from the gradients' first principal component.
    ridge = 1e-3 * curvatures.mean(0).diagonal().mean().clamp(min=1e-100) * torch.eye(len(candidates))
    root = torch.linalg.cholesky(curvatures.mean(0) + ridge)
    whitened = torch.linalg.solve_triangular(root, gradients.T, upper=False)
    course = torch.linalg.svd(whitened, full_matrices=False).Vh[0]
    for _ in range(10):
        normal = torch.einsum("v,vij->ij", course.square(), curvatures + ridge)
        field = torch.linalg.solve_ex(normal, course @ gradients).result
        along = field @ (curvatures + ridge) @ field
        course = gradients @ field / (along + 0.1 * along.mean())
    explained = float(course @ gradients @ field)
    by_chance = (views**0.5 + len(candidates) ** 0.5) ** 2 * float(white.square().mean())
    return (field @ candidates)[None] if explained > 3 * by_chance else candidates[:0]


def _most_pulled_node(level: Level, solved: Solved) -> tuple[int, int]:
    """The law and the node at which the gradient by the field is largest, for the edges that lie there."""
    space = level.space
    noise = solved.system.noise
    sensitivities = Sensitivities(level, solved.unknowns, solved.system.operator)
    by_fields = sensitivities.field_gradients(noise.T(noise(solved.residual)))
    edges = space.at_nodes(solved.system.prior.differences(solved.unknowns.image).square().sum(0))
    pull = by_fields.unflatten(1, (space.grid.ndim, -1)).square().sum(1) / (edges + edges.mean())
    return divmod(int(pull.argmax()), len(space.nodes))
