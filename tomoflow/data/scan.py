"""Measured projections, with where and when they were taken."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from tomoflow.data import masks
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid, centred
from tomoflow.runtime import checks, distributed
from tomoflow.runtime.checks import Array
from tomoflow.runtime.shares import WHOLE, Share


def view_times(times: Array | None, views: int) -> Tensor:
    """One time per view, in float64: `view / views` unless given."""
    if times is None:
        return torch.arange(views, dtype=torch.float64) / views
    times = checks.as_list(times, "times")
    if len(times) != views:
        raise ValueError(
            f"times has {len(times)} entries but there are {views} views; pass one time per view"
        )
    return times


def time_steps(times: Tensor, steps: int | Array | None) -> Tensor:
    """The times of frames: as listed, the middles of so many equal parts, or the distinct times."""
    distinct = times.detach().unique()
    if len(distinct) < 2:
        raise ValueError(
            f"the scan has a single time step, at {float(distinct[0]):g}, so it shows no flow; "
            "give its views their times, or use a still method such as tv"
        )
    if steps is None:
        return distinct
    if not isinstance(steps, Integral):
        return checks.increasing(steps, "steps")
    if (steps := checks.count(steps, "steps", 2)) > len(distinct):
        raise ValueError(
            f"steps is {steps}, but the scan has only {len(distinct)} distinct times; ask for fewer"
        )
    # Each distinct time stands for half a gap before it and after it.
    return (distinct[0] + distinct[-1]) / 2 + centred(
        steps, float(distinct.diff().mean()) * len(distinct) / steps
    )


def nearest(frame_times: Tensor, times: Tensor) -> Tensor:
    """For each time, the index of the nearest of the increasing `frame_times`."""
    return torch.bucketize(times.detach().contiguous(), (frame_times[1:] + frame_times[:-1]) / 2)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scan:
    """Line integrals, (view, column) or (view, row, column), with their geometry and times.

    `mask`, which broadcasts to them, is false at pixels that measured nothing. Whatever those held is
    replaced by interpolation for `fbp`, and every iterative method leaves them out. `notes` say what a
    reader corrected or assumed; results carry them on.

    In a scan that is `shared`, the projections and the mask are those of one process's views, which
    `share.own` picks from the geometry and the times.
    """

    projections: Tensor
    geometry: Geometry
    times: Tensor
    mask: Tensor | None
    notes: tuple[str, ...]
    share: Share

    def __init__(
        self,
        projections: Array,
        geometry: Geometry,
        times: Array | None = None,
        *,
        mask: Array | None = None,
        notes: Sequence[str] = (),
        share: Share = WHOLE,
    ) -> None:
        projections = checks.as_tensor(projections, "projections")
        shape = tuple(projections.shape)
        if shape[1:] != geometry.detector:
            raise ValueError(
                f"projections has shape {shape} but the geometry describes {geometry.projection_shape}; "
                "order the axes as (view, column) or (view, row, column), and give the detector that size"
            )
        if shape != share.shape(geometry.projection_shape):
            raise ValueError(
                f"angles has {geometry.views} entries but there are {shape[0]} projections; "
                "pass one angle per projection"
            )
        valid = None if mask is None else _valid(mask, projections)
        projections = projections if valid is None else masks.filled(projections, valid)
        object.__setattr__(self, "share", share)
        object.__setattr__(self, "mask", valid)
        object.__setattr__(self, "projections", checks.finite(projections, "projections"))
        object.__setattr__(self, "geometry", geometry)
        object.__setattr__(self, "times", view_times(times, geometry.views))
        object.__setattr__(self, "notes", tuple(notes))

    @property
    def grid(self) -> Grid:
        return self.geometry.grid

    def __getitem__(self, views: Any) -> "Scan":
        """The scan of some views, picked by a slice, indices or a mask."""
        views = torch.arange(self.geometry.views)[views].reshape(-1)
        held = self.share.local(views)
        return Scan(
            self.projections[held],
            self.geometry[views],
            self.times[views],
            mask=None if self.mask is None else self.mask[held],
            notes=self.notes,
            share=self.share[views],
        )

    def to(self, device: str | torch.device) -> "Scan":
        """With its projections on a device, where methods then run. Geometry and times stay on the CPU."""
        return self.but(self.projections.to(checks.device(device)))

    def shared(self, counts: Sequence[int] | None = None) -> "Scan":
        """Only this process's run of the views, for a job whose processes all call the same method.

        `counts` are the numbers of views of all processes; by default they are even.
        """
        self.require_whole("shared")
        share = Share.of(self.geometry.views, counts)
        mask = None if self.mask is None else self.mask[share.own].clone()
        own = self.projections[share.own].clone()
        return Scan(own, self.geometry, self.times, mask=mask, notes=self.notes, share=share)

    def own(self) -> "Scan":
        """This process's views, as a scan of their own."""
        if self.share.is_whole:
            return self
        views = self.share.own
        return Scan(
            self.projections, self.geometry[views], self.times[views], mask=self.mask, notes=self.notes
        )

    def gathered(self) -> "Scan":
        """On the CPU; and in the first process of those that share it, whole."""
        if self.share.is_whole:
            return self if self.projections.is_cpu else self.to("cpu")
        projections, mask = self.share.gathered(self.projections), None
        if self._valid_pixels() is not None:
            mask = self.share.gathered(
                self.masked(torch.ones_like(self.projections, dtype=torch.uint8))
            ).bool()
        if distributed.rank():
            return self.to("cpu")
        return Scan(projections, self.geometry, self.times, mask=mask, notes=self.notes)

    def require_whole(self, what: str) -> None:
        if not self.share.is_whole:
            raise ValueError(f"{what} needs all views in one process, but the scan is shared; run it in one")

    def require_signal(self) -> None:
        if not self.checksum:
            raise ValueError(
                "the projections are all zero, so they show no motion; check that the right data was read"
            )

    @cached_property
    def fingerprint(self) -> str:
        """Of its sizes, rays, times and mask, to about six digits."""
        digest = hashlib.sha256(repr(self).encode() + str(self._valid_pixels()).encode())
        for values in (self.geometry.emitter, self.geometry.centre, self.geometry.steps, self.times):
            scale = float(values.detach().abs().max()) or 1
            digest.update(
                (values.detach() / scale * 1e6 + 0.1).floor().long().numpy().tobytes()
                + f"{scale:.6g}".encode()
            )
        return digest.hexdigest()[:16]

    @cached_property
    def checksum(self) -> float:
        """Of its projections."""
        return float(self.share.total(self.projections.detach().abs()))

    def _valid_pixels(self) -> int | None:
        masked = int(self.share.summed(torch.tensor(0 if self.mask is None else int((~self.mask).sum()))))
        return math.prod(self.geometry.projection_shape) - masked if masked else None

    def masked(self, projections: Tensor) -> Tensor:
        """Zero at the pixels that measured nothing."""
        return projections if self.mask is None else projections * self.mask

    def but(
        self, projections: Tensor | None = None, geometry: Geometry | None = None, times: Tensor | None = None
    ) -> "Scan":
        """The same pixels, with other values, rays or times."""
        projections, times = (
            own if other is None else other
            for own, other in ((self.projections, projections), (self.times, times))
        )
        return Scan(
            projections, geometry or self.geometry, times, mask=self.mask, notes=self.notes, share=self.share
        )

    def __repr__(self) -> str:
        return f"Scan({self.geometry}, times {self.times.min():g} to {self.times.max():g})"


def _valid(mask: Array, projections: Tensor) -> Tensor | None:
    """Of the projections' shape, or None where no pixel is masked."""
    valid = (
        mask if isinstance(mask, Tensor) and mask.dtype == torch.bool else checks.as_tensor(mask, "mask") != 0
    )
    try:
        valid = valid.to(projections.device).expand_as(projections)
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(valid.shape)}, but the projections have {tuple(projections.shape)}; "
            "pass one frame, or one per view"
        ) from None
    return None if valid.all() else valid
