"""What a verdict measures on a result."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from tomoflow.losses.noise import MODEL_ERROR, estimate_noise
from tomoflow.methods._discovery.spaces import Material, is_flat
from tomoflow.methods._discovery.uncertainty import Errors
from tomoflow.motion import bases
from tomoflow.operators.resampling import blurred, regridded
from tomoflow.result import Result

TIMES = 13
STRUCTURE_BLUR = 2.0  # Pixels.


def structure(result: Result) -> float:
    """The smooth part of the residual that noise does not explain, over what a good fit may leave there."""
    residual, p = result.residual, result.scan.projections
    noise, axes = min(estimate_noise(p), estimate_noise(residual)), residual.ndim - 1
    white = torch.randn(residual[:16].shape, generator=torch.Generator().manual_seed(0))
    seen, expected = (
        float(blurred(r, axes, STRUCTURE_BLUR).double().square().mean()) for r in (residual, noise * white)
    )
    allowed = math.hypot(0.3 * noise, MODEL_ERROR * float(p.abs().max()))
    return math.sqrt(max(seen - expected, 0)) / (allowed or 1)


class Movement:
    """A result's displacement in its material, at some times from the scan's first to its last."""

    def __init__(self, result: Result) -> None:
        distinct = result.times.detach().unique()
        self.result, self.material = result, Material(result.image, result.grid, result.grid)
        self.times = distinct[torch.linspace(0, len(distinct) - 1, min(len(distinct), TIMES)).round().long()]
        self.fields = self._coarse(result.displacement)

    def sizes(self) -> tuple[float, float]:
        """The root mean square of the displacement from the first time, and about its largest value."""
        u, inside = self.fields - self.fields[0], self.material.roots > 0.7 * self.material.roots.max()
        rms = self.material.weighted(u).norm(dim=1).square().mean().sqrt()
        return float(rms), float(u.norm(dim=1)[:, inside].max())

    def turn(self) -> float:
        """Of the sample about z from the first time to the last, in degrees; positive from y towards x."""
        ndim = self.material.grid.ndim
        linear = self.material.fitted(bases.Affine(), self.fields[[0, -1]]).view(2, ndim, -1)[:, -2:, -3:-1]
        first, last = (math.atan2(m[1, 0] - m[0, 1], 2 + m[0, 0] + m[1, 1]) for m in linear)
        return math.degrees(first - last)

    def mass_change(self) -> float:
        first, last = (
            float(self.result.frame(self.times[index]).sum(dtype=torch.float64)) for index in (0, -1)
        )
        return last / first - 1 if first > 0 else 0.0

    def uncertainty(self) -> float:
        """The root mean square of the displacement's standard deviation."""
        return float(
            self.material.weighted(self._coarse(self.result.uncertainty)).square().sum(1).mean().sqrt()
        )

    def weakest(self, errors: Errors) -> tuple[str, float]:
        """The part of the motion that the scan sees least, and its standard deviation."""
        material = self.material
        fields = _named_fields(material)
        directions = torch.linalg.qr(material.weighted(torch.stack([*fields.values()])).T).Q
        error = material.weighted(errors.fields(self.times, material.points).cpu().double()).flatten(0, 1)
        named = (error @ directions).square().mean(0)
        parts = torch.cat([named, (error.square().sum(1).mean() - named.sum())[None]])
        return [*fields, "local deformation"][int(parts.argmax())], math.sqrt(parts.max())

    def _coarse(self, field: Callable[[Tensor], Tensor]) -> Tensor:
        grid = self.result.grid
        return (
            torch.stack([regridded(field(time), grid, self.material.points) for time in self.times])
            .cpu()
            .double()
        )


def _named_fields(material: Material) -> dict[str, Tensor]:
    grid = material.points
    names, x = "zyx"[-grid.ndim :], grid.points()
    unit, axes = (
        torch.eye(grid.ndim).double().view(grid.ndim, -1, *[1] * grid.ndim),
        range(is_flat(material.grid), grid.ndim),
    )
    fields = {f"a shift along {names[i]}": unit[i].expand_as(x) for i in axes}
    for i, j in itertools.combinations(axes, 2):
        fields[f"a turn in the {names[i]}{names[j]} plane"] = unit[i] * x[j] - unit[j] * x[i]
        fields[f"a shear in the {names[i]}{names[j]} plane"] = unit[i] * x[j] + unit[j] * x[i]
    return fields | {f"a stretch along {names[i]}": unit[i] * x[i] for i in axes}
