"""Two explanations that are no smooth motion of one image: jitter from view to view, and a frame per step."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from tomoflow.losses import MotionART
from tomoflow.losses.model import Model
from tomoflow.methods import _axis
from tomoflow.methods._derivatives import Explicit
from tomoflow.methods._discovery.judge import MOST_STEPS, Judge
from tomoflow.methods._fit import DETAIL_BLUR
from tomoflow.methods._jitter import Jitter
from tomoflow.methods.optical_flow import optical_flow
from tomoflow.operators import Projector
from tomoflow.operators.resampling import blurred
from tomoflow.scan import Scan, time_steps

MATCHES = 4
WIDEST_GAP = math.radians(50)  # Between the directions of a half turn that counts as whole.
FEWEST_HALF_TURNS, MOST_FRAMES = 3, 40


@dataclass(frozen=True)
class Shaken:
    judge: Judge
    model: Model
    coefficients: Tensor
    image: Tensor
    error: float
    roughness: float
    """The typical departure of a view from the line through its neighbours, in voxels."""


def shaken(judge: Judge, jitter: Jitter) -> Shaken:
    """A left-out view is kept from the image, but has to be matched to it: nothing else knows its shift."""
    if jitter.scan.grid != judge.whole.grid:  # Its headroom is its own.
        judge = Judge(jitter.scan, judge.views, judge.factor, judge.history, judge.fraction)
    model = jitter.model("shift")
    c, image, _ = judge.fit(model, model.start, None, MOST_STEPS)
    seen = model.laws[judge.views[~judge.left_out]].any(0)[:, None]
    objective = MotionART(judge.scan[judge.left_out], model[judge.views[judge.left_out]])
    for _ in range(MATCHES if not seen.all() else 0):
        J, residual = (
            Explicit(objective.model, objective.rays, image, c),
            objective.measured - objective.marched(image, c),
        )
        c = c + J.inverse_normal(float(residual.square().mean()) or 1)(J.T(residual)) * ~seen

    times, order = judge.scan.times.sort()
    across = _axis.sideways(jitter.scan.geometry)[judge.views]
    shifts = ((model.laws @ c)[judge.views, : across.shape[1]] * across).sum(1)[order][
        pad(times.diff() > 0, (1, 0), value=True)
    ]
    roughness = float(shifts.diff(n=2).abs().median()) / 2 if len(shifts) > 2 else 0.0
    return Shaken(
        judge, model, c, image, judge.error(judge.residual(model, c, image)), roughness / judge.voxel
    )


def half_turns(scan: Scan) -> int:
    """How many times over, one after the other, the views see the sample from all sides."""
    directions, count = list[float](), 0
    for angle in (scan.geometry.angles[scan.times.argsort(stable=True)] % math.pi).tolist():
        directions = sorted([*directions, angle])
        if (
            max(b - a for a, b in zip(directions, [*directions[1:], directions[0] + math.pi], strict=True))
            < WIDEST_GAP
        ):
            directions, count = [], count + 1
    return count


def frame_times(scan: Scan) -> Tensor | None:
    """For optical flow, or None where the scan has too few rotations for it."""
    distinct, turns = len(scan.times.unique()), half_turns(scan)
    if turns < FEWEST_HALF_TURNS or distinct < 2:
        return None
    return time_steps(scan.times, None if distinct <= MOST_FRAMES else min(2 * turns, MOST_FRAMES))


def flow_error(judge: Judge, times: Tensor) -> float:
    """Of the better of frames that change freely, and frames that follow a steady flow."""
    scan, errors = judge.scan, []
    A = Projector(scan.geometry, times=scan.times, frame_times=times)
    for flow in ("zero", "steady"):
        frames = optical_flow(
            scan[~judge.left_out], times, flow=flow, iterations=100, callback=judge.history.callback
        ).frames
        errors.append(
            judge.error(
                blurred(scan.masked(scan.projections - A(frames)), len(scan.geometry.detector), DETAIL_BLUR)
            )
        )
    return min(errors)
