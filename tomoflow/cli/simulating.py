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

FRAME_TIMES = (0.0, 0.25, 0.5, 0.75)
DEMO_FAULTS = Faults(axis=2.5, jitter=0.4, fading=0.03, flicker=0.01, rings=0.004, zingers=0.001)


def demo(flags: Namespace) -> None:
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
    plain = methods.tv(scan.but(geometry=replace(geometry, grid=result.grid)))
    errors = (metrics.relative_error(image.cpu(), truth) for image in (plain.image, result.image))
    print("error of the image: {:.3f} uncorrected, {:.3f} corrected".format(*errors))
    result.save(flags.out)
    present(result.gathered(), scan, flags.out, "tomoflow demo")


def simulate(flags: Namespace) -> None:
    if flags.out.suffix != ".npz":
        raise ValueError(f"--out must end in .npz, but is {flags.out}")
    truth = flags.out.with_suffix(".truth.npz")
    claim(flags.force, flags.out, truth)
    make = _scene if flags.case in SCENES else _deforming
    scan, known = make(flags)
    arrays = {"projections": scan.projections, "angles": scan.geometry.angles, "times": scan.times}
    write_arrays(flags.out, **arrays, shape=scan.grid.shape)
    write_arrays(truth, **known)
    print(f"wrote {flags.out} and {truth}")


def _deforming(flags: Namespace) -> tuple[Scan, dict[str, Any]]:
    sizes = {name: getattr(flags, name) for name in ("size", "views") if getattr(flags, name) is not None}
    phantom, geometry = CASES[flags.case](**sizes)
    scan = phantom.scan(geometry, noise=flags.noise, seed=flags.seed)
    assert phantom.motion is not None
    frames = torch.stack([phantom.frame(scan.grid, time) for time in FRAME_TIMES])
    return scan, {"frames": frames, "frame_times": FRAME_TIMES, "modes": phantom.motion.coefficients.detach()}


def _scene(flags: Namespace) -> tuple[Scan, dict[str, Any]]:
    size = checks.count(42 if flags.size is None else flags.size, "--size")
    steps = checks.count(30 if flags.views is None else flags.views, "--views", 2)
    scene, (angles, times) = SCENES[flags.case](size, steps), protocols.random(steps, seed=flags.seed)
    geometry = Geometry.parallel(angles, (size, size), round(size * 60 / 42))
    scan = scene.scan(geometry, times, noise=flags.noise, seed=flags.seed)
    return scan, {"frames": scene.frames(scan.grid, times), "frame_times": times}
