"""Draws the pictures of the README and the tutorial, from the scan that the tutorial simulates.

The reconstruction takes about a minute. It is kept in runs/manual, so a second run only draws again.
Delete that folder to reconstruct anew.
"""

import re
from contextlib import chdir
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import tomoflow
from tomoflow import Result, Scan, report
from tomoflow.report.motion import draw_motion
from tomoflow.report.picture import uncorrected

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
RUN = ROOT / "runs/manual"

SHOWN_HALF_WIDTH = 58  # In voxels. The README's picture leaves out most of the air around the head.
WHITE_LEVEL = 0.6  # As a share of the brightest voxel, the skull, so that the inside of the head shows.


def tutorial_scan() -> Scan:
    """Runs the tutorial's first example, which writes a scanner's file, and reads that file."""
    page = (DOCS / "tutorial.md").read_text("utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    with chdir(RUN):
        exec(examples[0], {})
    return tomoflow.read(RUN / "head.h5")


def reconstructed(scan: Scan) -> Result:
    """The result with no hints, from an earlier run if there was one."""
    path = RUN / "result.h5"
    if not path.exists():
        tomoflow.reconstruct(scan).save(path)
    return tomoflow.load(path)


def overview(scan: Scan, result: Result) -> Figure:
    """The uncorrected image, the corrected image and the motion, side by side."""
    figure = Figure(figsize=(10.5, 3.6), layout="constrained")
    before_panel, after_panel, motion_panel = figure.subplots(1, 3)

    _, before = uncorrected(result, scan)
    after = result.frame(0).detach()
    white = WHITE_LEVEL * float(after.max())
    half_width = result.grid.extent[-1] / 2
    extent = (-half_width, half_width, half_width, -half_width)
    before_panel.imshow(before[0], "gray", vmin=0, vmax=white, extent=extent)
    after_panel.imshow(after[0], "gray", vmin=0, vmax=white, extent=extent)
    draw_motion(motion_panel, result, 0)

    titles = {before_panel: "Uncorrected", after_panel: "Corrected", motion_panel: "The motion found"}
    for panel, title in titles.items():
        panel.set(title=title, xlabel="", ylabel="", xticks=[], yticks=[])
        panel.set_xlim(-SHOWN_HALF_WIDTH, SHOWN_HALF_WIDTH)
        panel.set_ylim(SHOWN_HALF_WIDTH, -SHOWN_HALF_WIDTH)
    return figure


def save_small(figure: Figure, path: Path, dpi: int) -> None:
    """Saves a PNG with a palette of 256 colours, which keeps the file small."""
    figure.savefig(path, dpi=dpi)
    with Image.open(path) as picture:
        paletted = picture.convert("RGB").quantize(256, kmeans=1)
    paletted.save(path, optimize=True)


def main() -> None:
    RUN.mkdir(parents=True, exist_ok=True)
    scan = tutorial_scan()
    result = reconstructed(scan)
    print(result.verdict)
    save_small(overview(scan, result), DOCS / "overview.png", dpi=100)
    save_small(report.draw(result, scan=scan), DOCS / "tutorial.png", dpi=80)


if __name__ == "__main__":
    main()
