"""An image, its motion, and how they came about."""

import json
import os
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any, Self

import torch
from torch import Tensor

from tomoflow.data.grid import Grid, cropped, pooled
from tomoflow.data.scan import Scan
from tomoflow.motion import Motion
from tomoflow.motion.laws import locate
from tomoflow.operators import Warp, strain
from tomoflow.operators.projection import Rays
from tomoflow.operators.projector import bind
from tomoflow.operators.resampling import regridded
from tomoflow.result import storage
from tomoflow.runtime import checks, distributed, files
from tomoflow.runtime.checks import Array
from tomoflow.runtime.shares import WHOLE, Share

FORMAT = "tomoflow result"
FORMAT_VERSION = 1
DESCRIPTION = ("method", "converged", "history", "settings", "diagnostics", "notes", "verdict")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    scan: Scan
    """What was reconstructed, with any correction to its geometry."""
    image: Tensor
    """The reference image f, in attenuation per unit of length."""
    motion: Motion | None = None
    """None where the sample was taken to be still."""
    method: str
    converged: bool
    history: list[dict[str, float]] = field(default_factory=list)
    """One entry per iteration. Its 'residual' is relative to the norm of the projections."""
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    """What the method measured on the way, such as 'noise' or 'axis_column'."""
    notes: tuple[str, ...] = ()
    """What the user should know before trusting the result."""
    difference: Tensor | None = None
    """From `elastic`: an image of what the deformed template does not explain."""
    extended: Tensor | None = None
    """Where the sample goes on beyond the grid: the reference image on a centred, larger one."""
    fine: Tensor | None = None
    """The reference image, or `extended`, with each voxel divided evenly. Frames are then warped from it,
    which spares them the blur of interpolation."""
    displacement_spread: Tensor | None = None
    """(time, component, *coarse shape): what `uncertainty` interpolates."""
    spread_times: Tensor | None = None
    verdict: str = ""
    """From `reconstruct` without hints: what it chose, why, and how far to trust it."""

    @property
    def grid(self) -> Grid:
        return self.scan.grid

    @property
    def times(self) -> Tensor:
        """At which the sample was seen."""
        return self.scan.times

    @property
    def share(self) -> Share:
        return WHOLE if self.scan is None else self.scan.share

    @cached_property
    def residual(self) -> Tensor:
        """The measured projections minus those of the result."""
        image, grid = self._whole()
        with torch.no_grad():
            rays = Rays(replace(self.scan.geometry, grid=grid), share=self.scan.share)
            A = bind(rays, self.motion, self.scan.times, image)
            return self.scan.masked(self.scan.projections - A(image))

    @property
    def relative_residual(self) -> float:
        return relative_norm(self.residual, self.scan.projections, share=self.share)

    def displacement(self, time: Array) -> Tensor:
        """u(x, t) as (component, *shape), in lengths. Several times lead as a batch."""
        if self.motion is None:
            batch = checks.as_precise(time, "time").shape
            return self.image.new_zeros(*batch, self.image.ndim, *self.image.shape)
        return self._displacement(self.motion, time, self.grid)

    @torch.no_grad()
    def _displacement(self, motion: Motion, time: Array, grid: Grid) -> Tensor:
        """Worked out on the image's device."""
        return motion.displacement(time, grid, coefficients=motion.coefficients.to(self.image.device)).to(
            self.image
        )

    def uncertainty(self, time: Array) -> Tensor:
        """The standard deviation of each entry of `displacement(time)`. Twice it spans a 95% interval."""
        if (spread := self.displacement_spread) is None or self.spread_times is None:
            raise ValueError(
                "this result has no uncertainty; reconstruct gives one where it is given no motion or method"
            )
        time = checks.as_precise(time, "time")
        left, part = locate(self.spread_times, time.reshape(-1))
        spread = spread[left].lerp(spread[left + 1], part.to(spread).view(-1, *[1] * (spread.ndim - 1)))
        spread = regridded(spread, self.grid.divided(spread.shape[2:]), self.grid)
        return spread.reshape(time.shape + spread.shape[1:])

    def frame(self, time: Array) -> Tensor:
        """The object at a time: f(x + u(x, t)), by cubic interpolation. Several times lead as a batch."""
        if self.motion is None:
            return self.image.expand(*checks.as_precise(time, "time").shape, *self.image.shape).clone()
        image, grid = self._whole()
        warp = Warp(grid, interpolation="cubic", conserve_mass=self.motion.conserve_mass)
        frame = warp(image, self._displacement(self.motion, time, grid))
        return cropped(pooled(frame, self._reference.shape), self.grid.shape)

    def strain(self, time: Array, kind: str = "green", *, since: float | None = None) -> Tensor:
        """The 'green' (Green-Lagrange) or 'small' strain, (component, component, *shape), in `frame(time)`.

        It counts from the reference image, or from the frame at `since`. Where the motion folds it is NaN.
        """
        return strain.tensor(self._displacement_since(time, since), self.grid, kind)

    def volume_change(self, time: Array, *, since: float | None = None) -> Tensor:
        """The relative growth of the material's volume, (*shape), counted as for `strain`."""
        return strain.volume_change(self._displacement_since(time, since), self.grid)

    def _displacement_since(self, time: Array, since: float | None) -> Tensor:
        u, warp = self.displacement(time), Warp(self.grid)
        return u if since is None else warp.compose(warp.inverse(self.displacement(since)), u)

    @property
    def _reference(self) -> Tensor:
        return self.image if self.extended is None else self.extended

    def _whole(self) -> tuple[Tensor, Grid]:
        """The image that holds most, and its grid."""
        grid = Grid(self._reference.shape, self.grid.voxel_size)
        if self.fine is None:
            return self._reference, grid
        return self.fine, grid.divided(self.fine.shape)

    def to(self, device: str | torch.device) -> Self:
        """With its images and projections on a device."""
        return self._with(
            self.scan and self.scan.to(device), checks.device(device), vars(self).get("residual")
        )

    def gathered(self) -> Self:
        """On the CPU; and in the first process of those that share its scan, with all views. All must ask."""
        return self._with(self.scan and self.scan.gathered(), "cpu", self.share.gathered(self.residual))

    def _with(self, scan: Scan, device: str | torch.device, residual: Tensor | None) -> Self:
        arrays = [item.name for item in fields(self) if not item.name.endswith("times")]
        tensors = {
            name: value.to(device) for name in arrays if isinstance(value := getattr(self, name), Tensor)
        }
        moved = replace(self, scan=scan, **tensors)  # type: ignore[arg-type]
        if residual is not None:
            vars(moved)["residual"] = residual.to(device)
        return moved

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an HDF5 file. One that exists is replaced only once the new one is whole.

        Where the scan is shared, all processes call this, and the first one writes.
        """
        whole = self if self.share.is_whole else self.gathered()
        if self.share.is_whole or not distributed.rank():
            with files.replacing(path) as draft, storage.opened(draft, "w") as file:
                whole.store(file)

    def store(self, file: storage.Group) -> None:
        """Into an open file. An array that it holds already stays."""
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, version=version("tomoflow-ct"))
        file["description"] = json.dumps({name: getattr(self, name) for name in DESCRIPTION}, default=float)
        tensors = {
            name: values
            for name, values in vars(self).items()
            if isinstance(values, Tensor) and name not in file
        }
        storage.write_tensors(file, **{**tensors, "residual": self.residual})
        if self.scan is not None:
            storage.write_scan(file.create_group("scan"), self.scan)
        if self.motion is not None:
            storage.write_motion(file.create_group("motion"), self.motion, self.times)

    def __repr__(self) -> str:
        motion = "still" if self.motion is None else self.motion
        return f"Result({self.method}, image {tuple(self.image.shape)}, {motion}, converged={self.converged})"


def relative_norm(values: Tensor, reference: Tensor, order: float = 2, *, share: Share = WHOLE) -> float:
    """‖values‖ / ‖reference‖, and 0 where both are zero."""

    def norm(x: Tensor) -> Tensor:
        """In float64, where no unit overflows, and in parts, since that takes a copy."""
        parts = x.detach().reshape(-1).split(2**20)
        norms = torch.stack([torch.linalg.vector_norm(part, order, dtype=torch.float64) for part in parts])
        return torch.linalg.vector_norm(norms, order)

    norms = torch.stack([norm(values), norm(reference)])
    size, of_reference = (norms if share.is_whole else share.summed(norms**order) ** (1 / order)).tolist()
    return size and size / max(of_reference, 1e-300)
