"""An image, its motion, and how they came about."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any, ClassVar

import torch
from torch import Tensor

from tomoflow import checks, files
from tomoflow.checks import Array
from tomoflow.motion import Motion
from tomoflow.operators import Projector, Warp
from tomoflow.result import storage
from tomoflow.scan import Scan

FORMAT = "tomoflow result"
FORMAT_VERSION = 1
DESCRIPTION = ("method", "converged", "history", "settings", "diagnostics", "notes")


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

    SEQUENCE: ClassVar[tuple[str, ...]] = ()
    """The tensors that a result with a frame for each step has besides."""

    @cached_property
    def residual(self) -> Tensor:
        """The measured projections minus those of the result."""
        with torch.no_grad():
            return self.scan.projections - Projector(self.scan.geometry, self.motion, self.scan.times)(
                self.image
            )

    @property
    def relative_residual(self) -> float:
        return relative_norm(self.residual, self.scan.projections)

    def displacement(self, time: Array) -> Tensor:
        """u(x, t) as (component, *shape), in lengths. Several times lead as a batch."""
        if self.motion is None:
            batch = checks.as_precise(time, "time").shape
            return self.image.new_zeros(*batch, self.image.ndim, *self.image.shape)
        with torch.no_grad():
            return self.motion.displacement(time, self.scan.grid).to(self.image)

    def frame(self, time: Array) -> Tensor:
        """The object at a time: f(x + u(x, t)), by cubic interpolation. Several times lead as a batch."""
        if self.motion is None:
            return self.image.expand(*checks.as_precise(time, "time").shape, *self.image.shape).clone()
        warp = Warp(self.scan.grid, interpolation="cubic", conserve_mass=self.motion.conserve_mass)
        return warp(self.image, self.displacement(time))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an HDF5 file. One that exists is replaced only once the new one is whole."""
        with files.replacing(path) as draft, storage.opened(draft, "w") as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, version=version("tomoflow-ct"))
            file["description"] = json.dumps(
                {name: getattr(self, name) for name in DESCRIPTION}, default=float
            )
            storage.write_tensors(file, image=self.image, residual=self.residual)
            storage.write_scan(file.create_group("scan"), self.scan)
            if self.motion is not None:
                storage.write_motion(file.create_group("motion"), self.motion, self.scan.times)
            if sequence := {
                name: values for name in self.SEQUENCE if (values := getattr(self, name)) is not None
            }:
                storage.write_tensors(file.create_group("sequence"), **sequence)

    def __repr__(self) -> str:
        motion = "still" if self.motion is None else self.motion
        return f"Result({self.method}, image {tuple(self.image.shape)}, {motion}, converged={self.converged})"


def relative_norm(values: Tensor, reference: Tensor, order: float = 2) -> float:
    """‖values‖ / ‖reference‖, and 0 where both are zero."""
    size, whole = (
        float(torch.linalg.vector_norm(x.detach(), order, dtype=torch.float64)) for x in (values, reference)
    )
    return size and size / max(whole, 1e-300)
