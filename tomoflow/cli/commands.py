"""What each command does."""

import shlex
from argparse import Namespace
from contextlib import nullcontext
from inspect import signature
from pathlib import Path
from typing import Any

import torch

from tomoflow import checks, files, methods, metrics, protocols, reconstruction, report
from tomoflow.catalogue import METHODS, RESULT
from tomoflow.checkpoints import checkpointed
from tomoflow.cli.arguments import DESCENT, OPTIONS
from tomoflow.cli.motion import described_motion
from tomoflow.cli.watching import board, progress_bar, together
from tomoflow.geometry import Geometry
from tomoflow.io import read
from tomoflow.io.arrays import write_arrays
from tomoflow.io.export import write_flow, write_frames
from tomoflow.io.images import read_image
from tomoflow.phantoms.cases import CASES
from tomoflow.phantoms.scenes import SCENES
from tomoflow.result import Result, SequenceResult, load
from tomoflow.scan import Scan
from tomoflow.solvers import Descent

FRAME_TIMES = (0.0, 0.25, 0.5, 0.75)


def demo(flags: Namespace) -> None:
    # The demo's own files are nobody's work, so a second run replaces them.
    picture = _claim_result(flags.out, flags.force or flags.out == Path("demo.h5"))
    phantom, geometry = CASES["shepp_drift"](flags.size, flags.views)
    scan, truth = phantom.scan(geometry, noise=flags.noise, seed=flags.seed), phantom.frame(geometry.grid)
    assert phantom.motion is not None
    print(f"A head phantom is strained by up to 27% during one turn of {flags.views} views.")
    with progress_bar(quiet=False) as callback:
        unknown = phantom.motion.with_coefficients(torch.zeros_like(phantom.motion.coefficients))
        result = methods.joint(scan, unknown, callback=callback)
    assert result.motion is not None
    errors = (metrics.relative_error(image, truth) for image in (methods.tv(scan).image, result.image))
    print("error of the image: {:.3f} with the motion ignored, {:.3f} with it found".format(*errors))
    print(f"error of the motion: {metrics.nodal_error(result.motion, phantom.motion):.2f} px")
    _deliver(result, scan, flags.out, picture)


def info(flags: Namespace) -> None:
    scan = read(flags.scan, angles=flags.angles, tilt_axis=flags.tilt_axis)
    geometry, degrees = scan.geometry, scan.geometry.angles.rad2deg()
    print(f"{geometry.beam} beam, {geometry.views} views from {degrees.min():.2f}° to {degrees.max():.2f}°")
    print(f"detector: {_sizes(geometry.detector)} pixels of {_sizes(geometry.pixel_size)}")
    print(f"image: {_sizes(scan.grid.shape)} voxels of {_sizes(scan.grid.voxel_size)}")
    print(f"times: {len(scan.times.unique())}, from {scan.times.min():.4g} to {scan.times.max():.4g}")
    print(f"projections: {scan.projections.min():.4g} to {scan.projections.max():.4g}")
    _print_notes(scan.notes)


def reconstruct(flags: Namespace) -> None:
    if flags.out.exists() and flags.scan.exists() and flags.out.samefile(flags.scan):
        raise ValueError(f"--out is the scan itself, {flags.scan}; name another file")
    scan = read(flags.scan, angles=flags.angles, tilt_axis=flags.tilt_axis)
    motion, options = described_motion(flags, scan), _options(flags)
    picture = _claim_result(flags.out, flags.force)
    endings = (".frames.tif", ".flow.tif", ".gif") if flags.method == "optical_flow" else ()
    _claim(flags.force, *(extras := [flags.out.with_suffix(ending) for ending in endings]))
    method = flags.method or ("joint" if "descent" in options else None)
    checkpoint, log = _claim_checkpoint(flags), board(flags.logdir, flags.truth)
    with checkpointed(checkpoint), log or nullcontext():
        with progress_bar(flags.quiet) as bar:
            result = reconstruction.run(scan, motion, method, _axis(flags), together(bar, log), options)
        _deliver(result, scan, flags.out, picture)
        if log:
            log.finish(result)
    if extras and isinstance(result, SequenceResult):
        write_frames(extras[0], result.frames.numpy(), scan.grid)
        write_flow(extras[1], result.flow.numpy(), scan.grid)
        report.animate(result, extras[2])
        print("wrote {}, {} and {}".format(*extras))


def _axis(flags: Namespace) -> tuple[float, float] | None:
    if flags.axis_column is None and flags.axis_tilt is not None:
        raise ValueError("--axis-tilt needs --axis-column")
    return None if flags.axis_column is None else (flags.axis_column, flags.axis_tilt or 0.0)


def _options(flags: Namespace) -> dict[str, Any]:
    """The flags that are the method's own."""
    options = {name: getattr(flags, name) for name in OPTIONS if getattr(flags, name) is not None}
    scheme = {flag: getattr(flags, flag) for flag in DESCENT if getattr(flags, flag) is not None}
    for flag in [*sorted(options.keys() - {"iterations"}), *scheme]:
        name, method = ("descent", flags.method or "joint") if flag in scheme else (flag, flags.method)
        takers = [taker for taker in METHODS if name in signature(getattr(methods, taker)).parameters]
        if method not in takers:
            raise ValueError(f"--{flag.replace('_', '-')} needs --method {' or '.join(takers)}")
    if scheme:
        options["descent"] = Descent(**{DESCENT[flag]: value for flag, value in scheme.items()})
    if flags.template:
        options["template"], stated = read_image(flags.template)
        options.setdefault("template_voxel_size", stated)
    return options


def simulate(flags: Namespace) -> None:
    if flags.out.suffix != ".npz":
        raise ValueError(f"--out must end in .npz, but is {flags.out}")
    truth = flags.out.with_suffix(".truth.npz")
    _claim(flags.force, flags.out, truth)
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


def export(flags: Namespace) -> None:
    result = load(flags.result)
    _claim(flags.force, flags.out)
    if flags.out.suffix.lower() == ".gif":
        if flags.times or flags.show != "frames":
            raise ValueError("an animation shows the frames of the whole scan; leave out --times and --show")
        report.animate(result, flags.out)
    elif flags.show == "difference":
        if result.difference is None:
            raise ValueError(f"only elastic gives a difference, and {flags.result} is from {result.method}")
        write_frames(flags.out, result.difference[None].numpy(), result.grid)
    else:
        default = result.frame_times if isinstance(result, SequenceResult) else result.times.min()[None]
        shown = result.frame if flags.show == "frames" else result.volume_change
        write_frames(
            flags.out, torch.stack([shown(time) for time in flags.times or default]).numpy(), result.grid
        )
    print(f"wrote {flags.out}")


def _claim(force: bool, *paths: Path) -> None:
    """Finds out before the work starts that its outputs can be written."""
    for path in paths:
        if files.require_writable(path).exists() and not force:
            raise FileExistsError(f"{path} exists; pass --force to replace it, or choose another --out")


def _claim_result(path: Path, force: bool) -> Path:
    """Claims a result, and returns the path of its picture."""
    _claim(force, path)
    if (picture := path.with_suffix(".png")) == path:
        raise ValueError(f"--out names the result, an HDF5 file; try {path.with_suffix('.h5')}")
    _claim(force, picture)
    return picture


def _claim_checkpoint(flags: Namespace) -> Path:
    path = flags.out.with_suffix(".checkpoint.h5")
    if flags.resume and not path.exists():
        print(f"note: there is no checkpoint {path}, so the run starts afresh")
    if path.exists() and not flags.resume:
        if not flags.force:
            raise FileExistsError(
                f"{path} is from a run that was cut short; pass --resume, or --force to drop it"
            )
        path.unlink()
    return path


def _deliver(result: Result, scan: Scan, path: Path, picture: Path) -> None:
    result.save(path)
    report.draw(result, picture, scan=scan)
    print(f"{result.method}: the residual is {result.relative_residual:.2%} of the projections")
    if "axis_column" in result.diagnostics:
        tilt = result.diagnostics.get("axis_tilt_degrees")
        print(
            f"axis: column {result.diagnostics['axis_column']:.2f}"
            + ("" if tilt is None else f", tilted by {tilt:.2f}°")
        )
    if result.verdict:
        print(result.verdict.replace(f"from:{RESULT}", shlex.quote(f"from:{path}")))
    _print_notes(result.notes)
    print(f"wrote {path} and {picture}")


def _print_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        print(f"note: {note}")


def _sizes(values: tuple[float, ...]) -> str:
    return " × ".join(f"{value:.6g}" for value in values)
