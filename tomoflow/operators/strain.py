"""The strain of a displacement (..., component, *shape).

A displacement pulls back, so the material's deformation gradient is F = (I + ∇u)⁻¹.
"""

import warnings

import torch
from torch import Tensor

from tomoflow.data.grid import Grid
from tomoflow.motion import Motion
from tomoflow.operators.warp import Warp
from tomoflow.runtime import checks

KINDS = ("green", "small")
CHECKED_SIZE, CHECKED_TIMES = 48, 5


def tensor(displacement: Tensor, grid: Grid, kind: str) -> Tensor:
    """(..., component, component, *shape): (FᵀF − I) / 2 if 'green', and (F + Fᵀ) / 2 − I if 'small'."""
    checks.one_of(kind, KINDS, "kind")
    identity, whole = torch.eye(grid.ndim).to(displacement), _unfolded(displacement, grid)[1][..., None, None]
    gradient = torch.stack([torch.stack(row, -1) for row in Warp(grid).gradient(displacement)], -2)
    F = torch.linalg.inv(identity + gradient * whole)
    strain = (F.mT @ F - identity) / 2 if kind == "green" else (F + F.mT) / 2 - identity
    return strain.where(whole, torch.nan).movedim((-2, -1), (-grid.ndim - 2, -grid.ndim - 1))


def volume_change(displacement: Tensor, grid: Grid) -> Tensor:
    """det F − 1."""
    jacobian, whole = _unfolded(displacement, grid)
    return (1 / jacobian - 1).where(whole, torch.nan)


@torch.no_grad()
def fold_notes(motion: Motion | None, times: Tensor) -> tuple[str, ...]:
    """A note if the motion folds at the first or last of these times, or at a few between."""
    if motion is None:
        return ()
    grid = motion.grid.binned(max(max(motion.grid.shape) / CHECKED_SIZE, 1))
    for time in torch.linspace(float(times.max()), float(times.min()), CHECKED_TIMES).tolist():
        if (folded := Warp(grid).jacobian(motion.displacement(time, grid)) <= 0).any():
            return (f"at time {time:.3g} {_folding(folded, grid)}",)
    return ()


def _unfolded(displacement: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """det(I + ∇u), and where it is positive."""
    jacobian = Warp(grid).jacobian(displacement)
    if not (whole := jacobian > 0).all():
        warnings.warn(_folding(~whole, grid), stacklevel=4)
    return jacobian, whole


def _folding(folded: Tensor, grid: Grid) -> str:
    places = folded.nonzero()[:, -grid.ndim :].cpu()
    place = zip(places[len(places) // 2], grid.axes(), strict=True)
    where = ", ".join(f"{axis[index]:.3g}" for index, axis in place)
    return (
        f"the motion folds in {100 * float(folded.float().mean()):.2g}% of the grid, for one at ({where}); "
        "if that is in the sample, use fewer nodes or more smoothness"
    )
