"""How much each ray counts in filtered backprojection, so that every line through the sample counts once."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import centred
from tomoflow.methods.compensation.detector import TINY

TURN = 2 * math.pi
WIDEST_STEP = math.radians(20)  # From view to view, of a rotation that counts as continuous.
TAPER = math.radians(15)  # Over which the views fade in and out at the ends of a short scan.
ABOUT_HALF_A_TURN = 1.01 * math.pi
WEIGHT_FLOOR = 1e-12  # Gives a ray its whole view where both it and the opposite ray weigh nothing.

# In pixels: how far beyond the outermost rays the weight falls to zero, and the least width of its fall.
EDGE_MARGIN = 1 / 100
MIN_OVERLAP = 1 / 1000

TICKS_PER_PERIOD = 10**7  # Angles that round to the same tick are the same angle.

# A gap between views is a missing range if it exceeds both this multiple of every other gap and this angle.
MISSING_RANGE_RATIO = 2.5
MIN_MISSING_RANGE = math.radians(3)
MAX_GAP = 1 / 3  # A gap above this fraction of the period is a missing range in any case.

# Beyond these limits the user is warned.
MAX_MISSING_ANGLE = math.radians(2)
MAX_SOURCE_RISE = 1 / 4  # Of the grid's height.
MAX_TILT_RANGE = math.radians(3)


def ray_shares(geometry: Geometry, measured: Geometry) -> tuple[Tensor, list[str]]:
    """Splits the angle that each view stands for between the rays that lie on the same line.

    `measured` is the geometry before any motion made it virtual. Returns the shares (view, column) in
    radians, and what the user should be told if the views cannot give an exact image.
    """
    angles = geometry.angles
    if _opposite_views_are_alike(geometry, measured, angles):
        widths, _, covered = _view_widths(angles, math.pi)
        shares = widths[:, None].expand(-1, geometry.detector[-1])
    else:
        # A smooth weight over its sum with the opposite ray's (Noo et al., 2002), as Parker's for any scan.
        widths, start, covered = _view_widths(angles, TURN)
        fan_angles, lateral = ray_positions(geometry)
        own, opposite = _smooth_weights(angles, fan_angles, lateral, start, covered)
        shares = widths[:, None] * (own + WEIGHT_FLOOR) / (own + opposite + WEIGHT_FLOOR)
    return shares, shortfalls_of(geometry, float(covered.detach()))


def shortfalls_of(geometry: Geometry, covered: float) -> list[str]:
    """Says why views that cover the angle `covered`, in radians, cannot give an exact image."""
    shortfalls = []
    reach = _detector_ends(geometry).abs()
    # A detector that is far offset sees the outer lines from one side only.
    is_far_offset = reach.min() < reach.max() / 2
    needed = TURN if is_far_offset else math.pi + 2 * half_fan(geometry)
    if covered < needed - MAX_MISSING_ANGLE:
        shortfalls.append(
            f"the views cover {math.degrees(covered):.0f}°, but filtered backprojection needs "
            f"{math.degrees(needed):.0f}°; expect streaks and shading, or use an iterative method such as tv"
        )
    if geometry.beam == "cone":
        heights = geometry.emitter.detach()[:, 0]
        if heights.max() - heights.min() > MAX_SOURCE_RISE * geometry.grid.extent[0]:
            shortfalls.append(
                "the source does not stay in one plane, which FDK assumes; use an iterative method"
            )
    if geometry.beam == "parallel" and geometry.grid.ndim == 3:
        tilts = normalize(geometry.emitter.detach(), dim=-1, eps=TINY)[:, 0]
        if tilts.max() - tilts.min() > MAX_TILT_RANGE:
            shortfalls.append("the rays do not stay in one plane, which FBP assumes; use an iterative method")
    return shortfalls


def is_offset(geometry: Geometry) -> bool:
    """Whether the detector reaches further to one side of the axis, by more than two pixels."""
    ends = _detector_ends(geometry)
    two_pixels = 2 * ends.diff().abs() / max(geometry.detector[-1] - 1, 1)
    return bool(ends.sum().abs() > two_pixels)


def half_fan(geometry: Geometry) -> float:
    """The largest angle, in radians, between a ray and the line from the source to the axis."""
    if geometry.beam == "parallel":
        return 0.0
    fan_angles, _ = ray_positions(geometry, ends=True)
    return float(fan_angles.detach().abs().max())


def ray_positions(geometry: Geometry, ends: bool = False) -> tuple[Tensor, Tensor]:
    """Each ray's angle from the line to the axis, and its signed distance from the axis.

    Both are (view, column). With `ends`, they hold only the first column and the last.
    """
    columns = centred(geometry.detector[-1])
    if ends:
        columns = columns[[0, -1]]
    pixels = geometry.centre[:, None, -2:] + columns[:, None] * geometry.steps[:, -1:, -2:]
    angles = geometry.angles[:, None]
    across = pixels[..., 1] * angles.cos() - pixels[..., 0] * angles.sin()
    if geometry.beam == "parallel":
        return torch.zeros_like(across), across
    radius = geometry.emitter[:, -2:].norm(dim=-1, keepdim=True)
    depth = radius - pixels[..., 0] * angles.cos() - pixels[..., 1] * angles.sin()
    fan_angles = torch.atan2(across, depth)
    return fan_angles, radius * fan_angles.sin()


def smooth_step(x: Tensor) -> Tensor:
    """Rises from 0 at x = 0 to 1 at x = 1, without a kink."""
    return (x.clamp(0, 1) * math.pi / 2).sin().square()


def _opposite_views_are_alike(geometry: Geometry, measured: Geometry, angles: Tensor) -> bool:
    """Whether views half a turn apart can count as one view. An offset detector gives them other lines."""
    if geometry.beam != "parallel":
        return False
    if not is_offset(measured):
        return True
    _, _, covered = _view_widths(angles, TURN)
    return bool(covered <= ABOUT_HALF_A_TURN)


def _detector_ends(geometry: Geometry) -> Tensor:
    """The signed distances of the first ray and the last from the axis, averaged over the views."""
    _, lateral = ray_positions(geometry, ends=True)
    return lateral.detach().mean(0)


def _smooth_weights(
    angles: Tensor, fan_angles: Tensor, lateral: Tensor, start: Tensor, covered: Tensor
) -> tuple[Tensor, Tensor]:
    """The weight of each ray, and that of the opposite ray on the same line. Both are (view, column).

    A weight fades out towards the ends of the detector, and towards the ends of a short scan.
    """
    low = lateral.amin(1).mean()
    high = lateral.amax(1).mean()
    pixel = (high - low) / max(lateral.shape[1] - 1, 1)
    margin = EDGE_MARGIN * pixel
    overlap = torch.minimum(-low, high).maximum(MIN_OVERLAP * pixel + TINY)

    def weight(angle: Tensor, position: Tensor) -> Tensor:
        from_low_end = smooth_step((position - low + margin) / overlap)
        from_high_end = smooth_step((high + margin - position) / overlap)
        on_detector = from_low_end * from_high_end
        if covered == TURN:
            return on_detector
        into_scan = (angle - start) % TURN
        return on_detector * smooth_step(into_scan / TAPER) * smooth_step((covered - into_scan) / TAPER)

    own = weight(angles[:, None], lateral)
    opposite = weight(angles[:, None] + math.pi - 2 * fan_angles, -lateral)
    return own, opposite


def _view_widths(angles: Tensor, period: float) -> tuple[Tensor, Tensor, Tensor]:
    """The angle that each view stands for, then the angle where the coverage starts, and how far it runs."""
    # Views at one angle, from repeated turns or from both 0° and 360°, form a group and share its width.
    ticks = (angles.detach() / period * TICKS_PER_PERIOD).round() % TICKS_PER_PERIOD
    _, group, repeats = ticks.unique(return_inverse=True, return_counts=True)
    half_tick = period / TICKS_PER_PERIOD / 2
    wrapped = (angles + half_tick) % period - half_tick
    group_angles = angles.new_zeros(len(repeats)).index_add(0, group, wrapped) / repeats

    # Each gap runs from one group to the next, and the last one closes the circle.
    gaps = torch.cat([group_angles.diff(), group_angles[:1] + period - group_angles[-1:]])
    widest = int(gaps.argmax())
    other_gaps = torch.cat([gaps[:widest], gaps[widest + 1 :]])
    start = angles.new_tensor(0)
    if len(other_gaps) == 0:
        covered = angles.new_tensor(0)
    elif _is_missing_range(gaps[widest], other_gaps, period):
        # The views on either side must not fill it, so it counts as an ordinary gap.
        ordinary_gap = other_gaps.mean()
        gaps = torch.cat([gaps[:widest], ordinary_gap[None], gaps[widest + 1 :]])
        start = group_angles[(widest + 1) % len(group_angles)] - ordinary_gap / 2
        covered = gaps.sum()
    else:
        covered = angles.new_tensor(period)
    widths = (gaps + gaps.roll(1)) / 2 / repeats
    return widths[group], start, covered


def _is_missing_range(gap: Tensor, other_gaps: Tensor, period: float) -> bool:
    stands_out = gap > (MISSING_RANGE_RATIO * other_gaps.max()).clamp(min=MIN_MISSING_RANGE)
    return bool(stands_out or gap > MAX_GAP * period)
