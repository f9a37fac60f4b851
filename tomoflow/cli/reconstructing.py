"""The `reconstruct` command."""

import math
import re
import sys
from argparse import Namespace
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import torch

from tomoflow import methods, report
from tomoflow.cli.arguments import DESCENT, OPTIONS
from tomoflow.cli.motion import described_motion
from tomoflow.cli.outputs import claim_result, present, spare
from tomoflow.cli.reading import opened
from tomoflow.cli.watching import board, progress_bar, together
from tomoflow.io import Recording
from tomoflow.io.export import write_flow, write_frames
from tomoflow.io.images import read_image
from tomoflow.pipeline import reconstruction, slabs
from tomoflow.result import Result, SequenceResult
from tomoflow.runtime import checks, distributed, files
from tomoflow.runtime.catalogue import METHODS
from tomoflow.runtime.checkpoints import checkpointed
from tomoflow.solvers import Descent

FLOW_ENDINGS = (".frames.tif", ".flow.tif", ".gif")
WHOLE_ONLY = ("optical_flow", "elastic")


def reconstruct(flags: Namespace) -> None:
    with (
        distributed.joined(flags.device) as device,
        redirect_stdout(None if distributed.rank() else sys.stdout),
    ):
        _reconstruct(flags, device, first=not distributed.rank())


def _reconstruct(flags: Namespace, device: torch.device, first: bool) -> None:
    """Of several processes, the `first` alone writes and reports."""
    endings = FLOW_ENDINGS if flags.method == "optical_flow" else ()
    spare([flags.scan, flags.template, flags.flats, flags.darks, flags.mask, flags.setup], [flags.out])
    checkpoint = flags.out.with_suffix(".checkpoint.h5") if flags.out.name else flags.out
    if first:
        # A run that was cut short as it drew its pictures has left some outputs of its own.
        claim_result(flags.out, flags.force or (flags.resume and checkpoint.exists()), *endings)
    recording, options = opened(flags), _options(flags)
    method, binning = flags.method or ("joint" if "descent" in options else None), _binning(recording, flags)
    scan = recording.read(binning, shared=True).to(device)
    columns, motion = recording.columns(scan), described_motion(flags, scan)
    axis, log = _axis(flags, *columns), board(flags.logdir, flags.truth) if first else None
    if first:
        _claim_checkpoint(checkpoint, flags)
    distributed.agreed(0)  # None reads a checkpoint that is about to be dropped.
    with checkpointed(checkpoint, flags.checkpoint_every), log or nullcontext():
        with progress_bar(flags.quiet or not first) as bar:
            result = reconstruction.run(scan, motion, method, axis, together(bar, log), options, flags.ignore)
            result = _in_the_file_s_columns(result, *columns)
            if binning > 1:
                slabs.write(recording, result, flags.out, flags.memory, bar)
                print(f"the image is at full size; the picture and its voxels are binned {binning:.3g}-fold")
        result, scan = result.gathered(), scan.gathered()
        if not first:
            return
        if binning == 1:
            result.save(flags.out)
        present(result, scan, flags.out, flags.scan.resolve().name)
        if log:
            log.finish(result)
        if endings and isinstance(result, SequenceResult):
            frames, flow, animation = (flags.out.with_suffix(ending) for ending in endings)
            write_frames(frames, result.frames, len(result.frames), scan.grid)
            write_flow(flow, result.flow, scan.grid)
            report.animate(result, animation)
            print(f"wrote {frames}, {flow} and {animation}")


def _binning(recording: Recording, flags: Namespace) -> float:
    """At which the motion is found. A job that cannot fit is refused before any image is read."""
    geometry = recording.geometry
    if flags.memory is None:
        remedy = "pass --memory to work in slabs, or --bin, --rows and --views to take less"
        checks.fits(
            slabs.needed(geometry), f"an image of {geometry.grid.shape} from {geometry.views} views", remedy
        )
    binning = 1 if flags.memory is None else slabs.binning(recording, flags.memory)
    if binning > 1 and flags.method in WHOLE_ONLY:
        raise ValueError(f"{flags.method} cannot work in slabs; allow more --memory, or --bin the scan")
    files.require_space(
        flags.out,
        4 * (math.prod(geometry.grid.shape) + 2 * math.prod(geometry.projection_shape) / binning**2),
    )
    return binning


def _axis(flags: Namespace, first: float, width: float) -> tuple[float, float] | None:
    if flags.axis_column is None and flags.axis_tilt is not None:
        raise ValueError("--axis-tilt needs --axis-column")
    return (
        None if flags.axis_column is None else ((flags.axis_column - first) / width, flags.axis_tilt or 0.0)
    )


def _in_the_file_s_columns(result: Result, first: float, width: float) -> Result:
    """So that what is printed can be passed back, whatever the cropping and binning."""

    def restated(text: str) -> str:
        return re.sub(r"(?<=column )\d+\.\d\d", lambda found: f"{first + width * float(found[0]):.2f}", text)

    diagnostics, settings = dict(result.diagnostics), dict(result.settings)
    if "axis_column" in diagnostics:
        diagnostics["axis_column"] = first + width * diagnostics["axis_column"]
    if "flags" in settings:
        settings["flags"] = restated(settings["flags"])
    if (first, width) == (0, 1):
        return result
    return replace(result, diagnostics=diagnostics, settings=settings, verdict=restated(result.verdict))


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


def _claim_checkpoint(path: Path, flags: Namespace) -> None:
    if flags.resume and not path.exists():
        print(f"note: there is no checkpoint {path}, so the run starts afresh")
    if path.exists() and not flags.resume:
        if not flags.force:
            raise FileExistsError(
                f"{path} is from a run that was cut short; pass --resume, or --force to drop it"
            )
        path.unlink()
