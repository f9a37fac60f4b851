"""A result as one HTML file that needs no other."""

import base64
import hashlib
import io
import os
from collections.abc import Iterable
from html import escape
from importlib.resources import files as resources
from string import Template
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.report.motion import draw_motion
from tomoflow.report.picture import MOST_VOXELS, draw_residual, fullest_slice, uncorrected
from tomoflow.result import Registration, Result, SequenceResult
from tomoflow.result.large import reduced
from tomoflow.runtime import files

TIMES, MOST_TIMES, MOST_PIXELS = {2: 21, 3: 9}, 41, 640
SCRIPT = """
const slider = document.getElementById("time");
slider.oninput = () => {
  for (const frame of document.querySelectorAll("[data-step]")) {
    frame.hidden = frame.dataset.step !== slider.value;
    if (!frame.hidden) document.getElementById("shown").textContent = frame.alt;
  }
};
"""


@torch.no_grad()
def write_html(
    result: Result, path: str | os.PathLike[str], *, scan: Scan | None = None, title: str = ""
) -> None:
    """Uncorrected beside corrected under a time slider, with the motion, residual, convergence and notes.

    `scan` is the one before the axis was corrected. All text is escaped, and only the page's own script runs.
    """
    shown = reduced(result, MOST_VOXELS / 4)
    label, before = ("Fixed", shown.fixed) if isinstance(shown, Registration) else uncorrected(shown, scan)
    times, first = _times(shown), shown.frame(shown.times.min())
    planes, white = _planes(first), abs(float(np.percentile(first.cpu(), 99.9))) or 1.0
    cuts = [[frame[cut].clone() for cut, _ in planes.values()] for frame in map(shown.frame, times)]

    images = ""
    for index, (name, (cut, axes)) in enumerate(planes.items()):
        style = "aspect-ratio: {1:g} / {0:g}".format(*(shown.grid.extent[axis] for axis in axes))
        frames = "".join(
            f'<img data-step="{step}" alt="t = {time:.4g}" style="{style}" '
            f'src="{_grey(cuts[step][index], white)}"{" hidden" * bool(step)}>'
            for step, time in enumerate(times)
        )
        still = f'<img alt="{label}" style="{style}" src="{_grey(before[cut], white)}">'
        pair = _figure(still, label + name) + _figure(frames, f"Corrected ({shown.method}){name}")
        images += f'<div class="pair">{pair}</div>'

    z = fullest_slice(first)
    painters = {
        "Motion": lambda panel: draw_motion(panel, shown, z),
        "Residual": lambda panel: draw_residual(panel, shown, z),
    }
    painters |= {"Convergence": lambda panel: _draw_convergence(panel, shown)} if shown.history else {}
    summary = [
        ("Method", f"{result.method}, which {'converged' if result.converged else 'has not converged'}")
    ]
    summary += [
        (name, text) for name, _, text in (line.partition(": ") for line in result.verdict.splitlines())
    ]
    summary += [("Residual", f"{result.relative_residual:.2%} of the data")] * (not result.verdict)
    notes = "".join(f"<li>{escape(note)}</li>" for note in result.notes)
    page = Template(resources(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(title or "tomoflow result"),
        summary=_list(summary),
        notes=notes and f'<h2>Notes and warnings</h2><ul class="notes">{notes}</ul>',
        fixed='style="display: none"' * (len(times) == 1),
        last=len(times) - 1,
        first=f"t = {times[0]:.4g}",
        images=images,
        white=f"{white:.3g}",
        plots="".join(f'<img alt="{name}" src="{_plot(paint)}">' for name, paint in painters.items()),
        settings=_list([("image", result.grid), *result.settings.items(), *result.diagnostics.items()]),
        script=SCRIPT,
        script_hash="sha256-" + base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode(),
    )
    with files.replacing(path) as draft:
        draft.write_text(page, "utf-8", errors="replace", newline="\n")


def _times(result: Result) -> list[float]:
    sequence = isinstance(result, SequenceResult)
    times = result.frame_times if isinstance(result, SequenceResult) else result.times.detach().unique()
    count = MOST_TIMES if sequence else 1 if result.motion is None else TIMES[result.grid.ndim]
    return times[torch.linspace(0, len(times) - 1, min(count, len(times))).round().long()].tolist()


def _planes(frame: Tensor) -> dict[str, tuple[Any, tuple[int, int]]]:
    """By caption, the cut and its axes. In 3D they meet in the sample's centre of mass."""
    if frame.ndim == 2:
        return {"": (..., (0, 1))}
    planes = {}
    for axis, others in enumerate(((1, 2), (0, 2), (0, 1))):
        weights = frame.square().sum(others)
        index = int((weights.cumsum(0) < weights.sum() / 2).sum())
        planes[f", {'zyx'[axis]} = {index} of {len(weights)}"] = (*[slice(None)] * axis, index), others
    return planes


def _draw_convergence(panel: Axes, result: Result) -> None:
    panel.plot([100 * entry["residual"] for entry in result.history], linewidth=1)
    panel.set(title="Convergence, over all stages", xlabel="iteration", ylabel="residual, % of the data")
    panel.set_yscale("log" if min(entry["residual"] for entry in result.history) > 0 else "linear")


def _list(pairs: Iterable[tuple[str, object]]) -> str:
    texts = ((name, f"{value:.6g}" if isinstance(value, float) else str(value)) for name, value in pairs)
    return "".join(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in texts)


def _figure(images: str, caption: str) -> str:
    return f"<figure><figcaption>{escape(caption)}</figcaption>{images}</figure>"


def _grey(values: Tensor, white: float) -> str:
    picture = Image.fromarray((255 * values / white).clamp(0, 255).byte().numpy(force=True))
    picture.thumbnail((MOST_PIXELS, MOST_PIXELS))
    picture.save(buffer := io.BytesIO(), "PNG")
    return _address(buffer)


def _plot(paint: Any) -> str:
    figure = Figure(figsize=(4.8, 4.2), layout="constrained")
    paint(figure.subplots())
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return _address(buffer)


def _address(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
