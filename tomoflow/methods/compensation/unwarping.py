"""What the warped backprojection needs of a motion: where each voxel of the reference is in each view."""

import math

import torch
from torch import Tensor

from tomoflow.backends.kernels import determinant, plus_identity
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.methods.compensation.redundancy import TURN, WIDEST_STEP
from tomoflow.motion import Motion, bases
from tomoflow.motion.laws import Samples
from tomoflow.operators import Warp
from tomoflow.operators.backprojection import Movement

# In space, the motion is evaluated on a lattice that is coarser than the grid.
NODES_PER_CELL = 4  # Along one cell of the motion's basis.
WIDEST_SPACING = 8  # In voxels.
NODES_ACROSS_VOLUME = 42  # A large volume may have a wider spacing, which gives about so many nodes.
NODES_AT_ONCE = 2**19  # Summed over the instants that are inverted together.
INVERSE_TOLERANCE = 0.05  # In voxels.

# In time, it is evaluated at a few instants, and is linear between them.
MIN_INSTANTS = 17
INTERPOLATION_TOLERANCE = 0.25  # In voxels.
PROBES_ACROSS = 6  # The points along the grid at which the size of each field is measured.

MIN_DETERMINANT = 0.1
MAX_TURNING_WEIGHT = 2


def movement(geometry: Geometry, times: Tensor, motion: Motion, like: Tensor) -> Movement:
    """The inverse displacement in voxels, and each voxel's weight, on a lattice and at a few instants."""
    grid = geometry.grid
    spacing = _lattice_spacing(grid, motion)
    # An odd number of nodes, and a rim: beyond the lattice the displacement is taken to be constant.
    nodes_per_side = [math.ceil(size / 2 / spacing) + 1 for size in grid.shape]
    lattice = Grid([2 * nodes + 1 for nodes in nodes_per_side], [spacing * side for side in grid.voxel_size])
    warp = Warp(lattice)
    instants, view_weights = _instants(grid, times, motion)
    instants_at_once = max(NODES_AT_ONCE // math.prod(lattice.shape), 1)

    fields = []
    for views in instants.split(instants_at_once):
        displacement = motion.displacement(times[views], lattice).to(like)
        inverse = warp.inverse(displacement, tolerance=INVERSE_TOLERANCE / spacing)
        gradient = warp.gradient(displacement)
        weight = _turning_weight(geometry, times, motion, views, lattice, gradient)
        if motion.conserve_mass:
            weight = weight / determinant(plus_identity(gradient)).clamp(min=MIN_DETERMINANT)
        inverse_in_voxels = inverse / inverse.new_tensor(grid.voxel_size).reshape(-1, *[1] * grid.ndim)
        weight_in_reference = warp.bind(inverse, held=True)(weight)
        fields.append(torch.cat([inverse_in_voxels, weight_in_reference[:, None]], 1))
    return Movement(torch.cat(fields), view_weights, spacing)


def widest_spacing(grid: Grid) -> int:
    """The largest spacing, in voxels, that the lattice can have on this grid."""
    if grid.ndim == 3:
        return max(WIDEST_SPACING, max(grid.shape) // NODES_ACROSS_VOLUME)
    return WIDEST_SPACING


def _lattice_spacing(grid: Grid, motion: Motion) -> float:
    """In voxels. It follows the smallest cell of the motion's basis."""
    knots = motion.basis.knots(motion.grid) if isinstance(motion.basis, bases.Gridded) else []
    smallest_cell = min((float(axis.diff().min()) for axis in knots), default=math.inf)
    wanted = smallest_cell / min(grid.voxel_size) // NODES_PER_CELL
    return min(max(wanted, 1), widest_spacing(grid))


def _instants(grid: Grid, times: Tensor, motion: Motion) -> tuple[Tensor, Tensor]:
    """Picks views between whose times the motion is nearly linear.

    Returns their indices, and the weights (view, instant) that interpolate all views from them.
    """
    laws = motion.law(times).detach()
    probes = grid.binned(max(max(grid.shape) / PROBES_ACROSS, 1))
    with torch.no_grad():
        fields = motion.basis.displacement(motion.coefficients, motion.grid, probes)
        field_sizes = fields.flatten(1).abs().amax(1).cpu()

    sorted_times, order = times.detach().sort()
    is_new_time = torch.cat([torch.ones(1, dtype=torch.bool), sorted_times.diff() > 0])
    candidates = order[is_new_time]

    count = min(MIN_INSTANTS, len(candidates))
    while count < len(candidates):
        views = candidates[torch.linspace(0, len(candidates) - 1, count).round().long()]
        weights = Samples(times[views].detach(), torch.eye(count))(times.detach())
        errors = ((weights @ laws[views] - laws).abs() * field_sizes).sum(1)
        if errors.max() < INTERPOLATION_TOLERANCE * min(grid.voxel_size):
            return views, weights
        count = 2 * count - 1  # Halves every interval.
    return candidates, (times[:, None] == times[candidates]).double()


def _turning_weight(
    geometry: Geometry,
    times: Tensor,
    motion: Motion,
    views: Tensor,
    lattice: Grid,
    gradient: list[list[Tensor]],
) -> Tensor:
    """The Jacobian of the change from the scanner's rays to the material's, at the instants `views`.

    With M = I + ∇u and a ray along ζ, the factors of the ray's length, of the ramp filter and of the
    angle cancel while M is constant. What is left is the material's own turning: 1 + Mζ × M′ζ / det M,
    where M′ is the change per angle of the scan. Views that share times, or come in no order of angle, get 1.
    """
    like = gradient[0][0]
    angles = geometry.angles.detach()
    velocity = _displacement_per_angle(angles, times, motion, views, lattice).to(like)
    M = _in_plane(plus_identity(gradient))
    M_prime = _in_plane(Warp(lattice).gradient(velocity))

    per_instant = (-1, *[1] * lattice.ndim)
    cos = angles[views].cos().to(like).reshape(per_instant)
    sin = angles[views].sin().to(like).reshape(per_instant)
    ray = [row[0] * cos + row[1] * sin for row in M]
    ray_change = [row[0] * cos + row[1] * sin for row in M_prime]
    cross_product = ray[0] * ray_change[1] - ray[1] * ray_change[0]
    weight = 1 + cross_product / determinant(M).clamp(min=MIN_DETERMINANT)
    return weight.clamp(0, MAX_TURNING_WEIGHT)


def _displacement_per_angle(
    angles: Tensor, times: Tensor, motion: Motion, views: Tensor, lattice: Grid
) -> Tensor:
    """The change of the displacement per radian of the scan, from each view's two neighbours in time."""
    order = times.argsort(stable=True)
    rank = order.argsort()[views]
    before = order[(rank - 1).clamp(min=0)]
    after = order[(rank + 1).clamp(max=len(order) - 1)]
    turned = (angles[after] - angles[before] + math.pi) % TURN - math.pi
    is_continuous = (turned != 0) & (turned.abs() < 2 * WIDEST_STEP)
    per_angle = (1 / turned).where(is_continuous, 0)
    views_share_times = len(times.unique()) < len(order)
    if views_share_times:
        per_angle.zero_()
    law_rates = (motion.law(times[after]) - motion.law(times[before])) * per_angle[:, None]
    coefficients = torch.tensordot(law_rates.to(motion.coefficients), motion.coefficients, 1)
    return motion.basis.displacement(coefficients, motion.grid, lattice)


def _in_plane(matrix: list[list[Tensor]]) -> list[list[Tensor]]:
    """The 2 × 2 block that acts within the plane of rotation."""
    return [row[-2:] for row in matrix[-2:]]
