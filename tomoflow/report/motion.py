"""The panel that shows a motion."""

import torch
from matplotlib.axes import Axes
from torch import Tensor

from tomoflow.motion import Motion, bases
from tomoflow.result import Result, SequenceResult

ARROWS = 20  # Along the longer side.


def draw_motion(panel: Axes, result: Result, z: int) -> None:
    """Curves against time for a rigid motion, and for any other the largest displacement in one plane."""
    if isinstance(result, SequenceResult):
        step = len(result.flow) // 2
        title = "Flow from t = {:.3g} to {:.3g}".format(*result.frame_times[step : step + 2])
        _draw_arrows(panel, result, result.frames[step + 1], result.flow[step], z, title)
    elif result.motion is None:
        column = result.diagnostics.get("axis_column")
        axis = "" if column is None else f"\nThe axis is at column {column:.2f}."
        panel.text(0.5, 0.5, f"The sample was taken to be still.{axis}", ha="center", va="center")
        panel.set(title="Motion", xticks=[], yticks=[])
    elif isinstance(result.motion.basis, bases.Rigid | bases.Shift):
        _draw_curves(panel, result, result.motion)
    else:
        _draw_field(panel, result, result.motion, z)


def _draw_curves(panel: Axes, result: Result, motion: Motion) -> None:
    times, ndim = result.times.detach().unique(), result.image.ndim
    values = motion.law(times) @ motion.coefficients.detach().cpu().double()
    turns, names = panel.twinx(), "zyx"[-ndim:]
    for axis, name in enumerate(names):
        panel.plot(times, values[:, axis], f"C{axis}", linewidth=1, label=f"along {name}")
    for axis, angles in enumerate(values[:, ndim:].T.rad2deg()):
        turns.plot(times, angles, f"C{axis + 3}:", linewidth=1, label=f"about {'zyx'[axis]}")
    # At least a degree each way, so that a turn of nothing does not fill the panel.
    limit = max(1.0, 1.1 * max(values[:, ndim:].abs().rad2deg().flatten().tolist(), default=0))
    turns.set(ylabel="rotation, in degrees", ylim=(-limit, limit))
    turns.legend(handles=[*panel.lines, *turns.lines], fontsize=8, ncols=2)
    column = result.diagnostics.get("axis_column")
    panel.set(
        title="Motion" + ("" if column is None else f" (axis at column {column:.2f})"),
        xlabel="time",
        ylabel="shift",
    )


@torch.no_grad()
def _draw_field(panel: Axes, result: Result, motion: Motion, z: int) -> None:
    grid, scanned = result.grid, result.times
    times = torch.linspace(float(scanned.min()), float(scanned.max()), 25)
    coarse = grid.binned(max(max(grid.shape) / 16, 1))
    time = float(times[motion.displacement(times, coarse).flatten(1).norm(dim=1).argmax()])
    _draw_arrows(
        panel, result, result.frame(time), -result.displacement(time), z, f"Motion to t = {time:.3g}"
    )


def _draw_arrows(panel: Axes, result: Result, frame: Tensor, travel: Tensor, z: int, title: str) -> None:
    grid, frame, u, axes = result.grid, frame.cpu(), travel.cpu(), [-2, -1]
    if grid.ndim == 3:
        # The slice, unless the material moves mostly along z: then the upright plane with most of it.
        along = (u.square() * frame.abs()).flatten(1).sum(1)
        row = int(frame.square().sum((0, 2)).argmax())
        upright = bool(along[0] > along[1:].sum())
        frame, u, axes = (frame[:, row], u[:, :, row], [-3, -1]) if upright else (frame[z], u[:, z], axes)
        title += f", y = {row}" if upright else f", z = {z}"

    step = max(max(frame.shape) // ARROWS, 1)
    sparse = (slice(step // 2, None, step),) * 2
    y, x = torch.meshgrid(*(grid.axes()[axis] for axis in axes), indexing="ij")
    # Only in and around the sample, since nothing was measured elsewhere.
    material = (
        torch.nn.functional.max_pool2d(frame[None], step // 2 * 2 + 1, 1, step // 2)[0] > 0.1 * frame.max()
    )
    keep = material[sparse]
    y = y[sparse][keep]
    x = x[sparse][keep]
    (uy, ux) = u[axes][:, *sparse][:, keep]
    size = u.norm(dim=0)[sparse][keep]

    height, width = (grid.extent[axis] / 2 for axis in axes)
    panel.imshow(frame.numpy(force=True), "gray_r", alpha=0.35, extent=(-width, width, height, -height))
    panel.set(title=title, xlabel="x", ylabel="zyx"[axes[0]])
    if keep.any() and size.max() > 0:
        # Each arrow runs from where the material was to where it is, and is lengthened if it would not show.
        gain = max(int(0.7 * step * grid.voxel_size[-1] / float(size.max())), 1)
        arrows = panel.quiver(
            *(values.numpy() for values in (x, y, ux, uy, size)),
            angles="xy",
            scale_units="xy",
            scale=1 / gain,
            pivot="tip",
            cmap="plasma",
        )
        panel.figure.colorbar(
            arrows, ax=panel, shrink=0.7, label="displacement" + f" (arrows ×{gain})" * (gain > 1)
        )
