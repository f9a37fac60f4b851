"""Rigid motion from view to view as an unknown, and a first guess at it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.data.scan import Scan
from tomoflow.estimation.model import axis
from tomoflow.losses.model import LOCKED, Model
from tomoflow.losses.smoothness import Smoothness
from tomoflow.methods.motion_art.coarse_to_fine import with_headroom
from tomoflow.motion import Motion, bases, laws
from tomoflow.motion.deformation import Matrices

# What the prior expects of one view, beyond the first guess.
SHIFT_SPREAD = 0.02  # As a share of the grid's size.
ROTATION_SPREAD = math.radians(1)
HEADROOM = 0.03  # The room along z beyond the largest first shift, as a share of the grid's size.

# Places among a view's parameters in 3D, which are three shifts and then three rotations.
ALONG_Z = 0
ABOUT_BEAM = 4
ABOUT_ROWS = 5


class Jitter:
    """A rigid motion for each time, with its rotations taken about z, the beam, and the detector's rows.

    Its coefficients have a row for each time, and a last row that all views share: the tilt of the axis.
    """

    def __init__(self, scan: Scan) -> None:
        motion = Motion(scan.grid, bases.Rigid(), laws.Steps(scan.times))
        if len(motion.law) < 2:
            raise ValueError(
                "all views have the same time, so they cannot move apart; give each view its own time"
            )
        self._rigid = Model.of(motion, scan)
        """The same motion with its rotations about the grid's axes."""
        times, parameters = self._rigid.start.shape
        membership = self._rigid.laws  # (view, time): 1 where the view has that time.

        shifts = _first_shifts(scan)
        mean_shifts = membership.T @ shifts / membership.sum(0)[:, None]
        self._first_guess = pad(mean_shifts, (0, parameters - scan.grid.ndim))

        self._to_grid_axes = torch.eye(parameters, dtype=torch.float64).repeat(times, 1, 1)
        """(time, parameter, parameter): takes a row of coefficients to those of `bases.Rigid`."""
        self._is_tall = axis.is_tall(scan.geometry)
        self.scan = scan
        """The scan, on a grid with room for the shifts."""
        if self._is_tall:
            angles = scan.geometry.angles.detach()[membership.argmax(0)]
            rotations = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], 1)
            self._to_grid_axes[:, ABOUT_BEAM:, ABOUT_BEAM:] = rotations.view(-1, 2, 2)
            largest_shift = float(shifts[:, ALONG_Z].abs().max())
            self.scan = with_headroom(scan, largest_shift + HEADROOM * max(scan.grid.extent))

    def model(self, freedom: str, start: Tensor | None = None) -> Model:
        """The motion as an unknown that begins at `start`, or else at the first guess.

        By its `freedom`, every view may 'shift'; or also 'roll' in the detector's plane; or also 'turn' out
        of it.
        """
        time_of_view = self._rigid.laws.argmax(1)
        to_grid_axes = self._to_grid_axes[time_of_view]

        def deformation(laws: Tensor, coefficients: Tensor, views: Tensor) -> Matrices:
            per_view = (laws @ coefficients)[:, None] @ to_grid_axes[views]
            return Matrices(bases.Rigid().matrix(per_view[:, 0]))

        if start is None:
            start = pad(self._first_guess, (0, 0, 0, 1))
        spreads = torch.full_like(self._first_guess[0], ROTATION_SPREAD)
        spreads[: self.scan.grid.ndim] = SHIFT_SPREAD * max(self.scan.grid.extent)
        prior = Smoothness(self._rigid.prior.levers, spreads)
        stiffness = torch.where(self._free_coefficients(freedom, start), 1.0, LOCKED).double()
        with_shared_law = pad(self._rigid.laws, (0, 1), value=1)
        return Model(with_shared_law, deformation, self.motion_of, start, prior, stiffness)

    def motion_of(self, coefficients: Tensor) -> Motion:
        """The rigid motion that these coefficients describe."""
        per_time = coefficients[:-1] + coefficients[-1]
        return self._rigid.motion(per_time[:, None] @ self._to_grid_axes)

    def _free_coefficients(self, freedom: str, like: Tensor) -> Tensor:
        """True for each coefficient that may change under this `freedom`."""
        ndim = self.scan.grid.ndim
        along_y_and_x = slice(ndim - 2, ndim)
        about_z = ndim
        free = torch.zeros_like(like, dtype=torch.bool)
        free[:-1, along_y_and_x] = True
        free[:-1, about_z] = freedom == "turn"
        if self._is_tall:
            free[:-1, ALONG_Z] = True
            free[:-1, ABOUT_BEAM] = freedom != "shift"
            free[:-1, ABOUT_ROWS] = freedom == "turn"
            free[-1, ABOUT_BEAM] = True
        return free


def _first_shifts(scan: Scan) -> Tensor:
    """(view, component): the translations that put the centres of mass on an orbit, and the slices level."""
    sideways = axis.sideways(scan.geometry)
    centres = axis.centres_of_mass(scan)
    _, point = axis.split_orbit(centres, scan.geometry)
    shifts = (sideways @ point - centres)[:, None] * sideways
    if axis.is_tall(scan.geometry) and scan.geometry.beam == "parallel":
        row_sums = scan.projections.sum(-1).cpu().double()
        shifts[:, ALONG_Z] = -axis.row_lags(row_sums) * scan.geometry.pixel_size[0]
    return shifts
