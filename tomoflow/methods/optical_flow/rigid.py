"""The rigid flow of a sequence whose intensity may change too."""

import math

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.scan import nearest
from tomoflow.losses.model import Model
from tomoflow.methods.motion_art.coarse_to_fine import fit, plan
from tomoflow.methods.optical_flow.problem import FlowProblem
from tomoflow.methods.optical_flow.unknowns import Estimate
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import blurred, regridded
from tomoflow.result import History

ENOUGH_VIEWS = 18  # With so many views per step, each step has a knot of its own.
STEPS_PER_KNOT = 3  # With fewer views.
MAX_SIZE = 192  # The fit's last level has fewer voxels across than this.
MAX_LEVELS = 3
# Fine detail is what a blur removes. Its width is the detector's over this divisor, but at least the minimum.
BLUR_DIVISOR = 48
MIN_BLUR = 2  # Pixels.
# A main movement is longer than both of these.
MAIN_SHARE = 0.25  # Of the longest movement.
MAIN_VOXELS = 0.5


def rigid_motion(problem: FlowProblem, coarse: Estimate, main_only: bool) -> Motion:
    """Fits a rigid motion to the projections' fine detail. `main_only` drops movements that may be noise.

    With few views per step, a change of intensity would pass for motion, so what change the `coarse` frames
    hold is taken out first. That takes some of the motion with it.
    """
    frame_times = problem.frame_times
    few_views = len(problem.scan.times) < ENOUGH_VIEWS * len(frame_times)
    projections = problem.scan.projections
    if few_views:
        projections = projections - _projected_change(problem, coarse)
    blur = max(projections.shape[-1] / BLUR_DIVISOR, MIN_BLUR)
    detail = projections - blurred(projections, projections.ndim - 1, blur)
    scan = problem.scan.replace(detail, times=frame_times[nearest(frame_times, problem.scan.times)])

    law = _ramps(frame_times, STEPS_PER_KNOT if few_views else 1)
    model = Model.of(Motion(scan.grid, bases.Rigid(), law), scan)
    binning = [factor for factor in plan(scan, model) if max(scan.grid.shape) / factor < MAX_SIZE]
    history = History(problem.history.callback)
    movements = fit(scan, model, binning[-MAX_LEVELS:], history, "rigid motion").coefficients
    if main_only:
        lengths = (movements * model.prior.levers).abs()
        threshold = max(MAIN_SHARE * float(lengths.max()), MAIN_VOXELS * min(scan.grid.voxel_size))
        movements = movements * (lengths > threshold)
    return model.motion(movements)


def flow_of(motion: Motion, times: Tensor, grid: Grid) -> Tensor:
    """The flow v for which x − v / 2 at each time and x + v / 2 at the next are the same material."""
    matrices = motion.matrices(times)
    halfway = torch.eye(grid.ndim) + (matrices[1:, :, :-1] + matrices[:-1, :, :-1]) / 2
    flow_matrices = -torch.linalg.solve(halfway, matrices.diff(dim=0))
    return bases.Affine().displacement(flow_matrices, grid, grid)


def _projected_change(problem: FlowProblem, coarse: Estimate) -> Tensor:
    """The projections of each frame's departure from the mean frame."""
    scan = problem.scan
    change = regridded(coarse.frames - coarse.frames.mean(0), coarse.grid, scan.grid)
    step_of_view = nearest(problem.frame_times, scan.times)
    project = Rays(scan.geometry, share=scan.share).through(None, change)
    return project.of_sequence(step_of_view, len(problem.frame_times))(change)


def _ramps(frame_times: Tensor, steps_per_knot: int) -> laws.Samples:
    """Laws that each rise from one knot to the next and then stay, so that each stands for one movement."""
    knots = math.ceil((len(frame_times) - 1) / steps_per_knot) + 1
    knot_times = torch.linspace(frame_times[0], frame_times[-1], knots, dtype=torch.float64)
    return laws.Samples(knot_times, torch.ones(knots, knots).tril(-1)[:, :-1])
