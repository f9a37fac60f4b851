import base64
import csv
import signal
import subprocess
import sys
import time
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pytest
import tifffile
import torch

import tomoflow
from tests.support import GEOMETRIES, blob, random_motion
from tomoflow import Projector, Scan, methods
from tomoflow.cli import main

HOSTILE = '</li><script>alert("$x")</script><img src=x onerror=alert(1)> \x1b[2J'


@pytest.fixture(params=["fan", "parallel3d"])
def result(request, tmp_path, monkeypatch):
    """A result with a rigid motion and HTML in its texts, also saved as `r.h5` in the working folder."""
    monkeypatch.chdir(tmp_path)
    geometry = GEOMETRIES[request.param]
    motion = random_motion(geometry.grid, "rigid").float()
    scan = Scan(Projector(geometry)(blob(geometry.grid.points().float() / 12)), geometry, notes=[HOSTILE])
    found = replace(
        methods.sirt(scan, motion, iterations=3), settings={HOSTILE: HOSTILE}, verdict=f"{HOSTILE}: {HOSTILE}"
    )
    found.save("r.h5")
    return found


def export(flags):
    """Exports `r.h5` and returns the exit code. The first word of `flags` is the file to write."""
    return main(["export", "r.h5", "--out", *flags.split()])


def test_volumes_keep_their_values_and_voxel_sizes(result):
    frames = result.frame([0, 0.5]).numpy()
    sizes = result.grid.voxel_size
    for name in ("f.tif", "f.mrc", "f.npy"):
        assert export(f"{name} --times 0 0.5") == 0
    with tifffile.TiffFile("f.tif") as tiff, mrcfile.open("f.mrc") as mrc:
        for values in (tiff.asarray(), mrc.data, np.load("f.npy")):
            np.testing.assert_allclose(values, frames, atol=1e-6)
        assert tiff.pages[0].resolution == pytest.approx((1 / sizes[-1], 1 / sizes[-2]))
        assert tiff.imagej_metadata["spacing"] == sizes[0]
        assert tiff.imagej_metadata["frames"] == 2
        assert mrc.voxel_size.item()[: len(sizes)] == pytest.approx(sizes[::-1])
    assert mrcfile.validate("f.mrc")


def test_paraview_gets_fields_with_x_first(result):
    assert export("f.pvd --times 0.2 0.6") == 0
    last = ElementTree.parse("f.pvd").findall(".//DataSet")[-1]
    image = ElementTree.parse(last.get("file")).find("ImageData")
    # Each array follows a header of 8 bytes.
    arrays = {
        item.get("Name"): np.frombuffer(base64.b64decode(item.text)[8:], "<f4")
        for item in image.iter("DataArray")
    }
    shape = result.grid.shape
    ndim = result.grid.ndim
    assert last.get("timestep") == "0.6"
    last_x_index = image.get("WholeExtent").split()[1]
    assert last_x_index == str(shape[-1] - 1)
    np.testing.assert_allclose(
        arrays["displacement"].reshape(*shape, 3)[..., 0], result.displacement(0.6)[-1], atol=1e-5
    )
    np.testing.assert_allclose(
        arrays["strain"].reshape(*shape, 3, 3)[..., 0, 1], result.strain(0.6)[ndim - 1, ndim - 2], atol=1e-5
    )
    Path("f.pvd").unlink()
    assert export("f.pvd") == 1  # Its parts are still there.


def test_a_rigid_motion_is_a_table(result):
    assert export("m.csv") == 0
    with open("m.csv", newline="") as file:
        last = list(csv.DictReader(file))[-1]
    ndim = result.grid.ndim
    values = (result.motion.law(result.times[-1]).float() @ result.motion.coefficients)[0].detach()
    found = [float(last[name]) for name in ("time", "shift_x", "degrees_about_z")]
    shift_x = float(values[ndim - 1])
    degrees_about_z = float(values[ndim].rad2deg())
    assert found == pytest.approx([float(result.times[-1]), shift_x, degrees_about_z], rel=1e-5)


def test_the_page_needs_no_other_file_and_text_stays_text(result):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

        def handle_data(self, text):
            texts.append(text)

    tags = []
    texts = []
    assert export("r.html") == 0
    Page().feed(Path("r.html").read_text("utf-8"))
    assert texts.count(HOSTILE) == 5
    assert [tag for tag, _ in tags].count("script") == 1
    links = [attributes for _, attributes in tags if "src" in attributes or "href" in attributes]
    assert all(link["src"].startswith("data:image/png") for link in links)
    steps = [attributes for _, attributes in tags if "data-step" in attributes]
    visible = [step for step in steps if "hidden" not in step]
    assert len(visible) == (1 if result.grid.ndim == 2 else 3)


def test_an_export_never_replaces_its_result_or_an_unasked_file(result, capsys):
    Path("f.tif").write_text("mine")
    Path("link.tif").symlink_to("r.h5")
    assert export("f.tif") == 1
    assert export("link.tif --force") == 1
    assert export("nowhere/f.tif") == 1
    assert Path("f.tif").read_text() == "mine"
    assert len(capsys.readouterr().err.splitlines()) == 3


@pytest.mark.slow
@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_the_command_resumes_after_a_signal(signal_number, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", str(torch.get_num_threads()))
    assert main(["simulate", "--size", "32", "--views", "24"]) == 0
    flags = "--method tv --iterations 300 --axis-column 18.5 --quiet"
    command = ["reconstruct", "scan.npz", *flags.split()]
    # A background job inherits an ignored SIGINT, so the script restores Python's handler.
    script = "import signal, tomoflow.cli; signal.signal(2, signal.default_int_handler); tomoflow.cli.main()"
    with subprocess.Popen([sys.executable, "-c", script, *command, "--checkpoint-every", "0"]) as process:
        while not Path("result.checkpoint.h5").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal_number)
    assert not Path("result.h5").exists()
    assert main(command) == 1
    assert "pass --resume" in capsys.readouterr().err
    assert main([*command, "--resume"]) == 0
    assert main([*command, "--out", "unbroken.h5"]) == 0
    assert torch.equal(tomoflow.load("result.h5").image, tomoflow.load("unbroken.h5").image)
    assert not Path("result.checkpoint.h5").exists()


def test_a_ctrl_c_that_lands_in_a_finaliser_still_interrupts(monkeypatch):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def command(flags):
        Interrupted()
        for _ in range(500):
            time.sleep(0.01)

    monkeypatch.setattr("tomoflow.cli.reading.info", command)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        assert main(["info", "scan.npz"]) == 130
    finally:
        signal.signal(signal.SIGINT, inherited)
