"""What the warped backprojection needs of a motion: where each voxel of the reference is in each view."""

import math

import torch
from torch import Tensor

from tomoflow.backends.kernels import determinant, plus_identity
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.methods.compensation.redundancy import WIDEST_STEP
from tomoflow.motion import Motion, bases
from tomoflow.motion.laws import Samples
from tomoflow.operators import Warp
from tomoflow.operators.backprojection import Movement

NODES_PER_CELL, WIDEST_SPACING = 4, 8  # Voxels.
MOST_NODES, NODES_AT_ONCE = 42, 2**19  # Across a large volume, and over some instants.
FEWEST_INSTANTS = 17
TOLERANCE, SHORTCUT = 0.05, 0.25  # Voxels: of the inverse, and of the straight line between instants.


def movement(geometry: Geometry, times: Tensor, motion: Motion, like: Tensor) -> Movement:
    """The inverse displacement and the weights, on a lattice and at a few instants."""
    grid, voxels = geometry.grid, geometry.grid.voxel_size
    knots = motion.basis.knots(motion.grid) if isinstance(motion.basis, bases.Gridded) else []
    cell = min((float(axis.diff().min()) for axis in knots), default=math.inf)
    spacing = min(max(cell / min(voxels) // NODES_PER_CELL, 1), widest_spacing(grid))
    # An odd number of nodes, and a rim: beyond the lattice the displacement is taken to be constant.
    lattice = Grid(
        [2 * math.ceil(n / 2 / spacing) + 3 for n in grid.shape], [spacing * side for side in voxels]
    )
    (instants, weights), warp, fields = _instants(grid, times, motion), Warp(lattice), []
    for views in instants.split(max(NODES_AT_ONCE // math.prod(lattice.shape), 1)):
        u = motion.displacement(times[views], lattice).to(like)
        v, gradient = warp.inverse(u, tolerance=TOLERANCE / spacing), warp.gradient(u)
        weight = _turning(geometry, times, motion, views, lattice, gradient)
        if motion.conserve_mass:
            weight = weight / determinant(plus_identity(gradient)).clamp(min=0.1)
        per_voxel = v / v.new_tensor(voxels).reshape(-1, *[1] * len(voxels))
        fields.append(torch.cat([per_voxel, warp.bind(v, held=True)(weight)[:, None]], 1))
    return Movement(torch.cat(fields), weights, spacing)


def widest_spacing(grid: Grid) -> int:
    return max(WIDEST_SPACING, max(grid.shape) // MOST_NODES * (grid.ndim == 3))


def _instants(grid: Grid, times: Tensor, motion: Motion) -> tuple[Tensor, Tensor]:
    """Views between whose times the motion is nearly linear, and all views' weights on them."""
    ranked, order = times.detach().sort()
    laws, coarse = motion.law(times).detach(), grid.binned(max(max(grid.shape) / 6, 1))
    with torch.no_grad():
        reach = (
            motion.basis.displacement(motion.coefficients, motion.grid, coarse).flatten(1).abs().amax(1).cpu()
        )
    firsts = order[torch.cat([torch.ones(1, dtype=torch.bool), ranked.diff() > 0])]
    count = min(FEWEST_INSTANTS, len(firsts))
    while count < len(firsts):
        views = firsts[torch.linspace(0, len(firsts) - 1, count).round().long()]
        weights = Samples(times[views].detach(), torch.eye(count))(times.detach())
        if ((weights @ laws[views] - laws).abs() * reach).sum(1).max() < SHORTCUT * min(grid.voxel_size):
            return views, weights
        count = 2 * count - 1
    return firsts, (times[:, None] == times[firsts]).double()


def _turning(
    geometry: Geometry,
    times: Tensor,
    motion: Motion,
    views: Tensor,
    lattice: Grid,
    gradient: list[list[Tensor]],
) -> Tensor:
    """The Jacobian of the change from the scanner's rays to the material's, at each instant.

    With M = I + ∇u and a ray along ζ, the factors of the ray's length, of the ramp filter and of the
    angle cancel while M is constant. What is left is the material's own turning: 1 + Mζ × M′ζ / det M,
    where M′ is the change per angle of the scan. Views that share times, or come in no order of angle, get 1.
    """
    order, angles = times.argsort(stable=True), geometry.angles.detach()
    rank = order.argsort()[views]
    before, after = order[(rank - 1).clamp(min=0)], order[(rank + 1).clamp(max=len(order) - 1)]
    turned = (angles[after] - angles[before] + math.pi) % (2 * math.pi) - math.pi
    rate = (1 / turned).where((turned != 0) & (turned.abs() < 2 * WIDEST_STEP), 0)
    rate *= len(times.unique()) == len(order)
    laws = (motion.law(times[after]) - motion.law(times[before])) * rate[:, None]
    mixed = torch.tensordot(laws.to(motion.coefficients), motion.coefficients, 1)
    change = Warp(lattice).gradient(motion.basis.displacement(mixed, motion.grid, lattice).to(gradient[0][0]))

    M = [row[-2:] for row in plus_identity(gradient)[-2:]]
    zeta = [
        part.to(M[0][0]).reshape(-1, *[1] * lattice.ndim)
        for part in (angles[views].cos(), angles[views].sin())
    ]
    ray, swing = ([row[-2] * zeta[0] + row[-1] * zeta[1] for row in rows[-2:]] for rows in (M, change))
    return (1 + (ray[0] * swing[1] - ray[1] * swing[0]) / determinant(M).clamp(min=0.1)).clamp(0, 2)
