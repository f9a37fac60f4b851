"""The `demo` and `simulate` commands."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from tomoflow import methods, metrics
from tomoflow.cli.outputs import claim, claim_result, present
from tomoflow.cli.watching import progress_bar
from tomoflow.data import protocols
from tomoflow.data.geometry import Geometry
from tomoflow.data.scan import Scan
from tomoflow.io.formats.arrays import write_arrays
from tomoflow.phantoms.cases import CASES
from tomoflow.phantoms.faults import Faults
from tomoflow.phantoms.scenes import SCENES
from tomoflow.pipeline.reconstruction import reconstruct
from tomoflow.runtime import checks

FRAME_TIMES = (0.0, 0.25, 0.5, 0.75)  # At which the truth of a deforming phantom is written.
# The defaults for a scene. The detector grows in proportion to the image.
SCENE_SIZE = 42
SCENE_COLUMNS = 60
SCENE_VIEWS = 30
DEMO_FAULTS = Faults(axis=2.5, jitter=0.4, fading=0.03, flicker=0.01, rings=0.004, zingers=0.001)


def demo(flags: Namespace) -> None:
    """Reconstructs a faulty scan of a moving phantom with no hints, and compares it with the truth."""
    # The demo's own files are nobody's work, so a second run replaces them.
    claim_result(flags.out, flags.force or flags.out == Path("demo.h5"))
    phantom, geometry = CASES["shepp_drift"](flags.size, flags.views)
    scan = DEMO_FAULTS.scan(phantom, geometry, noise=flags.noise, seed=flags.seed)
    print(f"A head phantom is strained by up to 27% during one turn of {flags.views} views.")
    print(
        "The axis is off centre, the stage jitters, the beam fades and flickers, "
        "and there are rings and zingers."
    )
    print("None of that is told to the reconstruction.")
    with progress_bar(quiet=False) as callback:
        result = reconstruct(scan.to(flags.device), callback=callback)
    truth = phantom.frame(result.grid)
    uncorrected = methods.tv(scan.replace(geometry=replace(geometry, grid=result.grid)))
    uncorrected_error = metrics.relative_error(uncorrected.image.cpu(), truth)
    corrected_error = metrics.relative_error(result.image.cpu(), truth)
    print(f"error of the image: {uncorrected_error:.3f} uncorrected, {corrected_error:.3f} corrected")
    result.save(flags.out)
    present(result.gathered(), scan, flags.out, "tomoflow demo")


def simulate(flags: Namespace) -> None:
    """Writes the scan of a built-in phantom, and its truth beside it."""
    if flags.out.suffix != ".npz":
        raise ValueError(f"--out must end in .npz, but is {flags.out}")
    truth_path = flags.out.with_suffix(".truth.npz")
    claim(flags.force, flags.out, truth_path)
    if flags.case in SCENES:
        scan, truth = _scan_of_scene(flags)
    else:
        scan, truth = _scan_of_deforming_phantom(flags)
    write_arrays(
        flags.out,
        projections=scan.projections,
        angles=scan.geometry.angles,
        times=scan.times,
        shape=scan.grid.shape,
    )
    write_arrays(truth_path, **truth)
    print(f"wrote {flags.out} and {truth_path}")


def _scan_of_deforming_phantom(flags: Namespace) -> tuple[Scan, dict[str, Any]]:
    """The scan, and the arrays of its truth: a few frames, and the motion's coefficients."""
    sizes = {name: getattr(flags, name) for name in ("size", "views") if getattr(flags, name) is not None}
    phantom, geometry = CASES[flags.case](**sizes)
    scan = phantom.scan(geometry, noise=flags.noise, seed=flags.seed)
    assert phantom.motion is not None
    frames = torch.stack([phantom.frame(scan.grid, time) for time in FRAME_TIMES])
    return scan, {"frames": frames, "frame_times": FRAME_TIMES, "modes": phantom.motion.coefficients.detach()}


def _scan_of_scene(flags: Namespace) -> tuple[Scan, dict[str, Any]]:
    """The scan, with one view at a random angle for each time step, and the arrays of its truth."""
    size = checks.count(SCENE_SIZE if flags.size is None else flags.size, "--size")
    steps = checks.count(SCENE_VIEWS if flags.views is None else flags.views, "--views", 2)
    scene = SCENES[flags.case](size, steps)
    angles, times = protocols.random(steps, seed=flags.seed)
    columns = round(size * SCENE_COLUMNS / SCENE_SIZE)
    geometry = Geometry.parallel(angles, (size, size), columns)
    scan = scene.scan(geometry, times, noise=flags.noise, seed=flags.seed)
    return scan, {"frames": scene.frames(scan.grid, times), "frame_times": times}
