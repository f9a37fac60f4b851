"""The scan that the flags describe, and the `info` command."""

import math
from argparse import Namespace
from dataclasses import fields

from tomoflow.cli.outputs import print_notes
from tomoflow.io import Recording, Setup, open_scan
from tomoflow.io.setup import CROPS, crop
from tomoflow.pipeline import slabs
from tomoflow.runtime import checks

READ_WHOLE = 2**26  # Pixels, up to which `info` looks at all views.


def opened(flags: Namespace) -> Recording:
    given = {item.name: getattr(flags, item.name) for item in fields(Setup)}
    given = {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in given.items()
    }
    given |= {name: crop(given[name]) for name in CROPS if given[name] is not None}
    stated = Setup(**given)
    return open_scan(flags.scan, stated if flags.setup is None else stated.over(Setup.load(flags.setup)))


def info(flags: Namespace) -> None:
    recording = opened(flags)
    geometry, times, degrees = recording.geometry, recording.times, recording.geometry.angles.rad2deg()
    print(f"{geometry.beam} beam, {geometry.views} views from {degrees[0]:.2f}° to {degrees[-1]:.2f}°")
    if geometry.beam != "parallel":
        source, detector = recording.setup.source_distance or 0, recording.setup.detector_distance or 0
        print(
            f"distances from the axis: source {source:.6g}, detector {detector:.6g}; "
            f"magnification {1 + detector / source:.6g}"
        )
    print(f"detector: {_sizes(geometry.detector)} pixels of {_sizes(geometry.pixel_size)}")
    if recording.setup.centre_row is not None:
        print(f"the source is level with row {recording.setup.centre_row:g} of the uncropped images")
    print(f"image: {_sizes(geometry.grid.shape)} voxels of {_sizes(geometry.grid.voxel_size)}")
    print(f"times: {len(times.unique())}, from {times.min():.4g} to {times.max():.4g}")
    print(f"memory: about {checks.gigabytes(slabs.needed(geometry))} to reconstruct it whole")
    if recording.absent:
        print_notes((*recording.notes, recording.absent))
        return
    whole = math.prod(geometry.projection_shape) * recording.binning**2 <= READ_WHOLE
    scan = recording.read() if whole else recording.sample()
    print(
        f"line integrals: {scan.projections.min():.4g} to {scan.projections.max():.4g}"
        + f", in {len(scan.times)} of the views" * (not whole)
    )
    print_notes(scan.notes if whole else recording.notes)


def _sizes(values: tuple[float, ...]) -> str:
    return " × ".join(f"{value:.6g}" for value in values)
