"""The rigid motion that the stage's faults, and a turn of the sample, give to each view."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry
from tomoflow.estimation.model.axis import axis_patterns, is_tall
from tomoflow.estimation.model.unknowns import ANGLE, ROLL, SIDEWAYS, VERTICAL
from tomoflow.motion import bases


class Stage:
    """Of a scan's geometry at full size. It serves every binning."""

    def __init__(self, geometry: Geometry) -> None:
        ndim = geometry.grid.ndim
        of_axis = axis_patterns(geometry)
        self.is_tall = is_tall(geometry)
        self.lever = max(geometry.grid.extent[-2:]) / 2
        """An angle is stored as the length by which it moves a point this far from the axis."""
        self.patterns = of_axis.new_zeros(4, geometry.views, of_axis.shape[-1])
        """(row of the stage's table, view, rigid parameter)"""
        self.patterns[SIDEWAYS] = of_axis[:, 0]
        self.patterns[ANGLE, :, ndim] = 1 / self.lever
        self.handedness = 1.0
        """Of the beam, the detector's columns and its rows. It says which way a roll turns the shadow."""
        if self.is_tall:
            self.patterns[ROLL] = of_axis[:, 1] / self.lever
            self.patterns[VERTICAL] = pad(
                -normalize(geometry.steps[:, 0].detach(), dim=-1, eps=1e-300), (0, 3)
            )
            axes = torch.cat([geometry.direction[:1], geometry.steps[0]]).detach()
            self.handedness = float(torch.linalg.det(axes).sign())

    def matrices(self, stage: Tensor) -> Tensor:
        """(view, component, ndim + 1): the displacement for a table (4, view)."""
        return bases.Rigid().matrix(torch.einsum("cv,cvp->vp", stage, self.patterns))

    def turned(self, turn: Tensor) -> Tensor:
        """The same for a turn about the axis, (1, view)."""
        return bases.Rigid().matrix(turn.T * self.patterns[ANGLE])
