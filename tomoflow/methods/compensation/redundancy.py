"""How much each ray counts in filtered backprojection, so that every line through the sample counts once."""

import math

import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import centred

TURN = 2 * math.pi
WIDEST_STEP = math.radians(20)  # From view to view, of a rotation that counts as continuous.
TAPER = math.radians(15)  # Over which the views fade in and out at the ends of a short scan.


def ray_shares(geometry: Geometry, measured: Geometry) -> tuple[Tensor, list[str]]:
    """(view, column): the angle that each view stands for, split between the rays that share a line.

    `measured` is the geometry before any motion made it virtual. Also returns what the user should
    be told where the views cannot give an exact image.
    """
    angles, fan, lateral = geometry.angles, *ray_positions(geometry)
    low, high = lateral.amin(1).mean(), lateral.amax(1).mean()
    pixel = (high - low) / max(geometry.detector[-1] - 1, 1)
    widths, start, covered = _view_widths(angles, TURN)

    if geometry.beam == "parallel" and (not is_offset(measured) or covered <= 1.01 * math.pi):
        # Opposite views are the same view.
        widths, _, covered = _view_widths(angles, math.pi)
        shares = widths[:, None].expand_as(lateral)
    else:
        # A smooth weight over its sum with the opposite ray's (Noo et al., 2002), as Parker's for any scan.
        overlap = torch.minimum(-low, high).maximum(pixel / 1000 + 1e-300)

        def weight(angle: Tensor, position: Tensor) -> Tensor:
            across = rise((position - low + pixel / 100) / overlap) * rise(
                (high + pixel / 100 - position) / overlap
            )
            into = (angle - start) % TURN
            return across if covered == TURN else across * rise(into / TAPER) * rise((covered - into) / TAPER)

        own = weight(angles[:, None], lateral)
        opposite = weight(angles[:, None] + math.pi - 2 * fan, -lateral)
        shares = widths[:, None] * (own + 1e-12) / (own + opposite + 1e-12)

    return shares, shortfalls_of(geometry, float(covered.detach()))


def shortfalls_of(geometry: Geometry, covered: float) -> list[str]:
    ends = ray_positions(geometry, ends=True)[1].detach().mean(0).abs()
    # A detector that is far offset sees the outer lines from one side only.
    shortfalls, needed = [], TURN if ends.min() < ends.max() / 2 else math.pi + 2 * half_fan(geometry)
    if covered < needed - math.radians(2):
        shortfalls.append(
            f"the views cover {math.degrees(covered):.0f}°, but filtered backprojection needs "
            f"{math.degrees(needed):.0f}°; expect streaks and shading, or use an iterative method such as tv"
        )
    if (
        geometry.beam == "cone"
        and (heights := geometry.emitter.detach()[:, 0]).max() - heights.min() > geometry.grid.extent[0] / 4
    ):
        shortfalls.append("the source does not stay in one plane, which FDK assumes; use an iterative method")
    if geometry.beam == "parallel" and geometry.grid.ndim == 3:
        rises = torch.nn.functional.normalize(geometry.emitter.detach(), dim=-1, eps=1e-300)[:, 0]
        if rises.max() - rises.min() > math.radians(3):
            shortfalls.append("the rays do not stay in one plane, which FBP assumes; use an iterative method")
    return shortfalls


def is_offset(geometry: Geometry) -> bool:
    """Whether the detector reaches further to one side of the axis."""
    lateral = ray_positions(geometry, ends=True)[1].detach().mean(0)
    return bool(lateral.sum().abs() > 2 * lateral.diff().abs() / max(geometry.detector[-1] - 1, 1))


def half_fan(geometry: Geometry) -> float:
    """The largest angle between a ray and the line to the axis."""
    return float(ray_positions(geometry, ends=True)[0].detach().abs().max())


def ray_positions(geometry: Geometry, ends: bool = False) -> tuple[Tensor, Tensor]:
    """(view, column): each ray's angle from the line to the axis, and its signed distance from the axis."""
    columns = centred(geometry.detector[-1])
    columns = columns[[0, -1]] if ends else columns
    pixels = geometry.centre[:, None, -2:] + columns[:, None] * geometry.steps[:, -1:, -2:]
    angles = geometry.angles[:, None]
    across = pixels[..., 1] * angles.cos() - pixels[..., 0] * angles.sin()
    if geometry.beam == "parallel":
        return torch.zeros_like(across), across
    radius = geometry.emitter[:, -2:].norm(dim=-1, keepdim=True)
    fan = torch.atan2(across, radius - pixels[..., 0] * angles.cos() - pixels[..., 1] * angles.sin())
    return fan, radius * fan.sin()


def _view_widths(angles: Tensor, period: float) -> tuple[Tensor, Tensor, Tensor]:
    """The angle that each view stands for, then where the coverage starts and how far it runs."""
    # Views at one angle, from repeated turns or from both 0° and 360°, share its width.
    ticks = 10**7
    _, group, repeats = ((angles.detach() / period * ticks).round() % ticks).unique(
        return_inverse=True, return_counts=True
    )
    nudge = period / ticks / 2
    places = angles.new_zeros(len(repeats)).index_add(0, group, (angles + nudge) % period - nudge) / repeats
    gaps = torch.cat([places.diff(), places[:1] + period - places[-1:]])
    start, covered = angles.new_tensor([0, period])
    widest = int(gaps.argmax())
    others = torch.cat([gaps[:widest], gaps[widest + 1 :]])
    # A gap that stands out from the rest is a missing range, and not for its neighbours to fill.
    if not len(others):
        covered = 0 * covered
    elif gaps[widest] > (2.5 * others.max()).clamp(min=math.radians(3)) or gaps[widest] > period / 3:
        gaps = torch.cat([gaps[:widest], others.mean()[None], gaps[widest + 1 :]])
        start, covered = places[(widest + 1) % len(places)] - others.mean() / 2, gaps.sum()
    return ((gaps + gaps.roll(1)) / 2 / repeats)[group], start, covered


def rise(x: Tensor) -> Tensor:
    """From 0 at 0 to 1 at 1, without a kink."""
    return (x.clamp(0, 1) * math.pi / 2).sin().square()
