"""The Python examples in the README and the docs run, each page as one script."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tomoflow import Warp, methods
from tomoflow.cli import main
from tomoflow.metrics import relative_error

ROOT = Path(__file__).parents[1]
DEEPINV = ROOT / "docs/deepinv.md"
# deepinv imports torchvision, whose wheel cannot load its own operators beside a CPU build of torch. The
# example uses none of them, so the two that the import looks for are only declared.
TORCHVISION = """
import torch
for name in ("nms", "qnms") * (torch.version.cuda is None):
    torch.library.define(f"torchvision::{name}", "(Tensor dets, Tensor scores, float threshold) -> Tensor")
"""
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]


def examples(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if page != DEEPINV], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--size", "32", "--views", "30"]) == 0
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})


def test_the_readme_s_plain_fit_is_short_and_as_good_as_knowing_the_motion():
    (example,) = [text for text in examples(ROOT / "README.md") if "torch.optim" in text]
    assert len(example.splitlines()) <= 15
    exec(example, names := {})
    scan, phantom = names["scan"], names["phantom"]
    found = Warp(scan.grid, interpolation="cubic")(names["image"], names["drift"](0.5))
    known, truth = methods.tv(scan, phantom.motion).frame(0.5), phantom.frame(scan.grid, 0.5)
    assert relative_error(found, truth) < 1.1 * relative_error(known, truth)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("deepinv"), reason="make test-slow installs deepinv")
def test_the_projector_serves_as_a_deepinv_physics():
    subprocess.run([sys.executable, "-c", "\n".join([TORCHVISION, *examples(DEEPINV)])], check=True)
