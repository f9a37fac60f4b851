"""The rigid part of a sequence's flow, where its intensity changes too."""

import math

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.data.scan import nearest
from tomoflow.losses.model import Model
from tomoflow.methods.motion_art.coarse_to_fine import fit, plan
from tomoflow.methods.optical_flow.primal_dual import Estimate
from tomoflow.methods.optical_flow.problem import FlowProblem
from tomoflow.motion import Motion, bases, laws
from tomoflow.operators.projection import Rays
from tomoflow.operators.resampling import blurred, regridded
from tomoflow.result import History

STEPS_PER_KNOT, ENOUGH_VIEWS = 3, 18  # With enough views, each step has a knot of its own.
FINEST = 192  # Voxels across the last level of the fit, at most.


def rigid_motion(problem: FlowProblem, coarse: Estimate, main_only: bool) -> Motion:
    """Fitted to the fine detail. With `main_only`, movements that may be noise are dropped.

    With few views per step, a change of intensity would pass for motion, so what change the `coarse` frames
    hold is taken out first. That takes some of the motion with it.
    """
    scan, times = problem.scan, problem.frame_times
    steady, few = scan.projections, len(scan.times) < ENOUGH_VIEWS * len(times)
    if few:
        change = regridded(coarse.frames - coarse.frames.mean(0), coarse.grid, scan.grid)
        A = Rays(scan.geometry, share=scan.share).through(None, change)
        steady = steady - A.of_sequence(nearest(times, scan.times), len(times))(change)
    detail = steady - blurred(steady, steady.ndim - 1, max(steady.shape[-1] / 48, 2))
    scan = scan.but(detail, times=times[nearest(times, scan.times)])
    knots = math.ceil((len(times) - 1) / (STEPS_PER_KNOT if few else 1)) + 1
    # Each law rises from one knot to the next and then stays, so its coefficients are one movement.
    law = laws.Samples(
        torch.linspace(times[0], times[-1], knots, dtype=torch.float64),
        torch.ones(knots, knots).tril(-1)[:, :-1],
    )
    motion = Motion(scan.grid, bases.Rigid(), law)
    model = Model.of(motion, scan)
    binning = [factor for factor in plan(scan, model) if max(scan.grid.shape) / factor < FINEST][-3:]
    moves = fit(scan, model, binning, History(problem.history.callback), "rigid motion").coefficients
    travel = (moves * model.prior.levers).abs()
    main = travel > max(float(travel.max()) / 4, min(scan.grid.voxel_size) / 2)
    return model.motion(moves * main if main_only else moves)


def flow_of(motion: Motion, times: Tensor, grid: Grid) -> Tensor:
    """The v for which x − v / 2 at each time and x + v / 2 at the next are the same material."""
    matrices = motion.matrices(times)
    halfway = torch.eye(grid.ndim) + (matrices[1:, :, :-1] + matrices[:-1, :, :-1]) / 2
    return bases.Affine().displacement(-torch.linalg.solve(halfway, matrices.diff(dim=0)), grid, grid)
