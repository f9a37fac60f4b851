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

# What the prior expects of one view, beyond the first guess: a share of the grid's size, and a rotation.
SHAKE, WOBBLE = 0.02, math.radians(1)


class Jitter:
    """A rigid motion for each time, with its rotations taken about z, the beam, and the detector's rows."""

    def __init__(self, scan: Scan) -> None:
        geometry, self.motion = scan.geometry, Motion(scan.grid, bases.Rigid(), laws.Steps(scan.times))
        if len(self.motion.law) < 2:
            raise ValueError(
                "all views have the same time, so they cannot move apart; give each view its own time"
            )
        self._plain, ndim, shifts = Model.of(self.motion, scan), scan.grid.ndim, _first_shifts(scan)
        groups = self._plain.laws
        self._start = pad(groups.T @ shifts / groups.sum(0)[:, None], (0, 2 * ndim - 3))
        self._frames = torch.eye(3 * ndim - 3, dtype=torch.float64).repeat(len(self._start), 1, 1)
        self._tall = axis.is_tall(geometry)
        self.scan = scan
        """With room for the shifts."""
        if self._tall:
            angles = geometry.angles.detach()[groups.argmax(0)]
            self._frames[:, 4:, 4:] = torch.stack(
                [angles.cos(), angles.sin(), -angles.sin(), angles.cos()], 1
            ).view(-1, 2, 2)
            self.scan = with_headroom(scan, float(shifts[:, 0].abs().max()) + 0.03 * max(scan.grid.extent))

    def model(self, freedom: str, start: Tensor | None = None) -> Model:
        """Every view may 'shift'; or also 'roll' in the detector's plane; or also 'turn' out of it.

        A last law, shared by all views, is the tilt of the axis.
        """
        frames, ndim = self._frames[self._plain.laws.argmax(1)], self.scan.grid.ndim

        def deformation(laws: Tensor, coefficients: Tensor, views: Tensor) -> Matrices:
            return Matrices(bases.Rigid().matrix(((laws @ coefficients)[:, None] @ frames[views])[:, 0]))

        spreads = torch.full_like(self._start[0], WOBBLE)
        spreads[:ndim] = SHAKE * max(self.scan.grid.extent)
        start = pad(self._start, (0, 0, 0, 1)) if start is None else start
        free = torch.zeros_like(start, dtype=torch.bool)
        free[:-1, ndim - 2 : ndim], free[:-1, ndim] = True, freedom == "turn"
        if self._tall:
            free[:-1, 0] = True
            free[:-1, 5] = freedom == "turn"
            free[:-1, 4] = freedom != "shift"
            free[-1, 4] = True
        prior = Smoothness(self._plain.prior.levers, spreads)
        stiffness = torch.where(free, 1.0, LOCKED).double()
        return Model(
            pad(self._plain.laws, (0, 1), value=1), deformation, self.motion_of, start, prior, stiffness
        )

    def motion_of(self, coefficients: Tensor) -> Motion:
        return self._plain.motion((coefficients[:-1] + coefficients[-1])[:, None] @ self._frames)


def _first_shifts(scan: Scan) -> Tensor:
    """(view, component): the translations that put the centres of mass on an orbit, and the slices level."""
    sideways, centres = axis.sideways(scan.geometry), axis.centres_of_mass(scan)
    shifts = (sideways @ axis.split_orbit(centres, scan.geometry)[1] - centres)[:, None] * sideways
    if axis.is_tall(scan.geometry) and scan.geometry.beam == "parallel":
        shifts[:, 0] = -axis.row_lags(scan.projections.sum(-1).cpu().double()) * scan.geometry.pixel_size[0]
    return shifts
