"""What the warped backprojection needs of a motion: where each voxel of the reference is in each view."""

import math

import torch
from torch import Tensor

from tomoflow.backends.kernels import determinant, plus_identity
from tomoflow.grid import Grid
from tomoflow.methods._redundancy import WIDEST_STEP
from tomoflow.motion import Motion, bases
from tomoflow.motion.laws import Samples
from tomoflow.operators import Warp
from tomoflow.operators.backprojection import Movement
from tomoflow.scan import Scan

NODES_PER_CELL, WIDEST_SPACING = 4, 8  # Voxels.
FEWEST_INSTANTS = 17
TOLERANCE, SHORTCUT = 0.05, 0.25  # Voxels: of the inverse, and of the straight line between instants.


def movement(scan: Scan, motion: Motion) -> Movement:
    """The inverse displacement and the weights, on a lattice and at a few instants."""
    voxels, size = scan.grid.voxel_size, min(scan.grid.voxel_size)
    knots = motion.basis.knots(motion.grid) if isinstance(motion.basis, bases.Gridded) else []
    cell = min((float(axis.diff().min()) for axis in knots), default=math.inf)
    spacing = min(max(cell / size // NODES_PER_CELL, 1), WIDEST_SPACING)
    # An odd number of nodes, and a rim: beyond the lattice the displacement is taken to be constant.
    lattice = Grid(
        [2 * math.ceil(n / 2 / spacing) + 3 for n in scan.grid.shape], [spacing * side for side in voxels]
    )

    views, weights = _instants(scan, motion)
    u, warp = motion.displacement(scan.times[views], lattice).to(scan.projections), Warp(lattice)
    v = warp.inverse(u, tolerance=TOLERANCE / spacing)
    gradient = warp.gradient(u)
    weight = _turning(scan, motion, views, lattice, gradient)
    if motion.conserve_mass:
        weight = weight / determinant(plus_identity(gradient)).clamp(min=0.1)
    per_voxel = v / v.new_tensor(voxels).reshape(-1, *[1] * len(voxels))
    return Movement(torch.cat([per_voxel, warp.bind(v, held=True)(weight)[:, None]], 1), weights, spacing)


def _instants(scan: Scan, motion: Motion) -> tuple[Tensor, Tensor]:
    """Views between whose times the motion is nearly linear, and all views' weights on them."""
    times, order = scan.times.detach().sort()
    laws, coarse = motion.law(scan.times).detach(), scan.grid.binned(max(max(scan.grid.shape) / 6, 1))
    with torch.no_grad():
        reach = (
            motion.basis.displacement(motion.coefficients, motion.grid, coarse).flatten(1).abs().amax(1).cpu()
        )
    firsts = order[torch.cat([torch.ones(1, dtype=torch.bool), times.diff() > 0])]
    count = min(FEWEST_INSTANTS, len(firsts))
    while count < len(firsts):
        views = firsts[torch.linspace(0, len(firsts) - 1, count).round().long()]
        weights = Samples(scan.times[views].detach(), torch.eye(count))(scan.times.detach())
        if ((weights @ laws[views] - laws).abs() * reach).sum(1).max() < SHORTCUT * min(scan.grid.voxel_size):
            return views, weights
        count = 2 * count - 1
    return firsts, (scan.times[:, None] == scan.times[firsts]).double()


def _turning(
    scan: Scan, motion: Motion, views: Tensor, lattice: Grid, gradient: list[list[Tensor]]
) -> Tensor:
    """The Jacobian of the change from the scanner's rays to the material's, at each instant.

    With M = I + ∇u and a ray along ζ, the factors of the ray's length, of the ramp filter and of the
    angle cancel while M is constant. What is left is the material's own turning: 1 + Mζ × M′ζ / det M,
    where M′ is the change per angle of the scan. Views that share times, or come in no order of angle, get 1.
    """
    order, angles = scan.times.argsort(stable=True), scan.geometry.angles.detach()
    rank = order.argsort()[views]
    before, after = order[(rank - 1).clamp(min=0)], order[(rank + 1).clamp(max=len(order) - 1)]
    turned = (angles[after] - angles[before] + math.pi) % (2 * math.pi) - math.pi
    rate = (1 / turned).where((turned != 0) & (turned.abs() < 2 * WIDEST_STEP), 0)
    rate *= len(scan.times.unique()) == len(order)
    laws = (motion.law(scan.times[after]) - motion.law(scan.times[before])) * rate[:, None]
    mixed = torch.tensordot(laws.to(motion.coefficients), motion.coefficients, 1)
    change = Warp(lattice).gradient(motion.basis.displacement(mixed, motion.grid, lattice).to(gradient[0][0]))

    M = [row[-2:] for row in plus_identity(gradient)[-2:]]
    zeta = [
        part.to(M[0][0]).reshape(-1, *[1] * lattice.ndim)
        for part in (angles[views].cos(), angles[views].sin())
    ]
    ray, swing = ([row[-2] * zeta[0] + row[-1] * zeta[1] for row in rows[-2:]] for rows in (M, change))
    return (1 + (ray[0] * swing[1] - ray[1] * swing[0]) / determinant(M).clamp(min=0.1)).clamp(0, 2)
