"""A result as one HTML file that needs no other."""

import base64
import hashlib
import io
import os
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files as resources
from string import Template

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.report.common import AXIS_NAMES, WHOLE_2D_IMAGE, Plane, fullest_slice, median_index, white_level
from tomoflow.report.motion import draw_motion
from tomoflow.report.picture import MOST_VOXELS, draw_residual, uncorrected
from tomoflow.result import Registration, Result, SequenceResult
from tomoflow.result.large import reduced
from tomoflow.runtime import files

MOST_PAGE_VOXELS = MOST_VOXELS / 4  # A larger volume is binned for its page.
MOST_PIXELS = 640  # Along a side of an image on the page.
# The most positions that the time slider has.
SLIDER_TIMES_BY_NDIM = {2: 21, 3: 9}
SLIDER_TIMES_OF_SEQUENCE = 41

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
    """Writes a result as one HTML page that needs no other file.

    The page has the uncorrected image beside the corrected one under a time slider, in three planes for a
    volume. It also has the verdict, the notes, the motion, the residual, the convergence and the settings.
    All text is escaped, and only the page's own script runs.

    Args:
        result: What to show. A volume of more than about 160³ voxels is binned.
        path: The file to write. One that exists is replaced.
        scan: The scan before it was corrected, for the uncorrected image. By default, or if its grid is not
            that of the image shown, the result's own scan is used.
        title: The page's heading. By default it is 'tomoflow result'.
    """
    shown = reduced(result, MOST_PAGE_VOXELS)
    times = _slider_times(shown)
    first_frame = shown.frame(shown.times.min())
    white = white_level(first_frame)
    images = _image_pairs(shown, scan, times, _planes(first_frame), white)
    script_digest = hashlib.sha256(SCRIPT.encode()).digest()

    template = Template(resources(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.substitute(
        title=escape(title or "tomoflow result"),
        summary=_definitions(_summary(result)),
        notes=_notes(result),
        fixed='style="display: none"' if len(times) == 1 else "",
        last=len(times) - 1,
        first=f"t = {times[0]:.4g}",
        images=images,
        white=f"{white:.3g}",
        plots=_plots(shown, fullest_slice(first_frame)),
        settings=_definitions(
            [("image", result.grid), *result.settings.items(), *result.diagnostics.items()]
        ),
        script=SCRIPT,
        script_hash="sha256-" + base64.b64encode(script_digest).decode(),
    )
    with files.replacing(path) as draft:
        draft.write_text(page, "utf-8", errors="replace", newline="\n")


def _slider_times(result: Result) -> list[float]:
    """An even choice among the times of the frames or of the views."""
    if isinstance(result, SequenceResult):
        times = result.frame_times
        most = SLIDER_TIMES_OF_SEQUENCE
    else:
        times = result.times.detach().unique()
        most = 1 if result.motion is None else SLIDER_TIMES_BY_NDIM[result.grid.ndim]
    chosen = torch.linspace(0, len(times) - 1, min(most, len(times))).round().long()
    return times[chosen].tolist()


def _planes(frame: Tensor) -> list[Plane]:
    """The planes to show. In 3D there are three, which meet in the middle of the sample."""
    if frame.ndim == 2:
        return [WHOLE_2D_IMAGE]
    planes = []
    for axis, other_axes in enumerate(((1, 2), (0, 2), (0, 1))):
        index = median_index(frame.square().sum(other_axes))
        caption = f", {AXIS_NAMES[axis]} = {index} of {frame.shape[axis]}"
        cut = (*[slice(None)] * axis, index)
        planes.append(Plane(caption, cut, other_axes))
    return planes


def _image_pairs(
    result: Result, scan: Scan | None, times: list[float], planes: list[Plane], white: float
) -> str:
    """For each plane, the uncorrected image beside the frames, of which the slider shows one at a time."""
    if isinstance(result, Registration):
        label = "Fixed"
        before = result.fixed
    else:
        label, before = uncorrected(result, scan)
    # The planes are copied, so that the whole frames need not be kept.
    cuts = [[frame[plane.cut].clone() for plane in planes] for frame in map(result.frame, times)]

    pairs = ""
    for index, plane in enumerate(planes):
        height, width = (result.grid.extent[axis] for axis in plane.axes)
        style = f"aspect-ratio: {width:g} / {height:g}"
        frames = ""
        for step, time in enumerate(times):
            source = _grey_png(cuts[step][index], white)
            hidden = " hidden" if step > 0 else ""
            frames += f'<img data-step="{step}" alt="t = {time:.4g}" style="{style}" src="{source}"{hidden}>'
        still = f'<img alt="{label}" style="{style}" src="{_grey_png(before[plane.cut], white)}">'
        left = _figure(still, label + plane.caption)
        right = _figure(frames, f"Corrected ({result.method}){plane.caption}")
        pairs += f'<div class="pair">{left}{right}</div>'
    return pairs


def _summary(result: Result) -> list[tuple[str, str]]:
    """The method, and then each line of the verdict or else the residual, as headings and their texts."""
    outcome = "converged" if result.converged else "has not converged"
    summary = [("Method", f"{result.method}, which {outcome}")]
    for line in result.verdict.splitlines():
        heading, _, text = line.partition(": ")
        summary.append((heading, text))
    if not result.verdict:
        summary.append(("Residual", f"{result.relative_residual:.2%} of the data"))
    return summary


def _notes(result: Result) -> str:
    if not result.notes:
        return ""
    items = "".join(f"<li>{escape(note)}</li>" for note in result.notes)
    return f'<h2>Notes and warnings</h2><ul class="notes">{items}</ul>'


def _plots(result: Result, z: int) -> str:
    plots = _plot("Motion", lambda panel: draw_motion(panel, result, z))
    plots += _plot("Residual", lambda panel: draw_residual(panel, result, z))
    if result.history:
        plots += _plot("Convergence", lambda panel: _draw_convergence(panel, result))
    return plots


def _plot(name: str, paint: Callable[[Axes], None]) -> str:
    """An image element of what `paint` draws on a panel."""
    figure = Figure(figsize=(4.8, 4.2), layout="constrained")
    paint(figure.subplots())
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    return f'<img alt="{name}" src="{_data_url(png)}">'


def _draw_convergence(panel: Axes, result: Result) -> None:
    percentages = [100 * entry["residual"] for entry in result.history]
    panel.plot(percentages, linewidth=1)
    panel.set(title="Convergence, over all stages", xlabel="iteration", ylabel="residual, % of the data")
    panel.set_yscale("log" if min(percentages) > 0 else "linear")


def _definitions(pairs: Iterable[tuple[str, object]]) -> str:
    """The items of a definition list."""
    items = ""
    for name, value in pairs:
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        items += f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>"
    return items


def _figure(images: str, caption: str) -> str:
    return f"<figure><figcaption>{escape(caption)}</figcaption>{images}</figure>"


def _grey_png(values: Tensor, white: float) -> str:
    """The data URL of a picture in which 0 is black."""
    greys = (255 * values / white).clamp(0, 255).byte()
    picture = Image.fromarray(greys.numpy(force=True))
    picture.thumbnail((MOST_PIXELS, MOST_PIXELS))
    png = io.BytesIO()
    picture.save(png, "PNG")
    return _data_url(png)


def _data_url(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
