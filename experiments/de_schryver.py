"""Reruns the foam experiments of De Schryver et al. (2017) on a simulated foam, and logs to TensorBoard."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import tomoflow
from tomoflow import Geometry, Motion, Result, Scan, Warp, methods, phantoms, report
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws

from footprint import in_new_process, peak
from timing import timed

Runs = dict[str, Callable[[], Result]]

# The foam, in coordinates from −1 to 1.
PORES = 120
SMALLEST_PORE_RADIUS = 0.1
PORE_RADIUS_RANGE = 0.15
FOAM_SIZE = 0.75  # As a share of the grid's side.

# The squeeze along z is partly uniform, and partly gathered in a tilted band across the middle.
UNIFORM_SHARE = 0.7
BAND_SHARE = 0.3
BAND_STEEPNESS = 4
BULGE = 0.25  # The sideways strain at the middle, as a share of the strain along z.

NOISE = 0.01
MATERIAL_THRESHOLD = 0.5  # A voxel of the truth above this is material.
FRAME_TIME = 0.5
DISPLACEMENT_TIMES = [0.25, 0.75]


def foam(points: Tensor) -> Tensor:
    """Returns the attenuation at `points` (3, z, y, x) of an upright cylinder with spherical pores."""
    generator = torch.Generator().manual_seed(0)
    solid = phantoms.ball(points[1:]) * (points[0].abs() < 1)
    for draws in torch.rand(PORES, 4, generator=generator):
        centre = 2 * draws[:3] - 1
        radius = SMALLEST_PORE_RADIUS + PORE_RADIUS_RANGE * draws[3]
        squared_distance = (points - centre.view(3, 1, 1, 1)).square().sum(0)
        solid *= squared_distance > radius**2
    return solid


def cone(size: int, views: int, rotations: int = 1) -> Geometry:
    """Returns a cone beam that magnifies by 1.5, with `views` views in each rotation."""
    angles = torch.arange(views * rotations, dtype=torch.float64) * 2 * math.pi / views
    return Geometry.cone(
        angles,
        (size, size, size),
        (size, size),
        source_distance=3 * size,
        detector_distance=1.5 * size,
        pixel_size=1.5,
    )


def squeezed(geometry: Geometry, strain: float) -> phantoms.Phantom:
    """Returns the foam, squeezed steadily along z, most of all across the middle, where it also bulges."""
    size = geometry.grid.shape[0]
    z, y, x = geometry.grid.points().float() / (size / 2)
    along_z = UNIFORM_SHARE * z + BAND_SHARE * torch.tanh(BAND_STEEPNESS * z + x)
    bulge = -BULGE * torch.cos(math.pi * z / 2)
    field = strain * size / 2 * torch.stack([along_z, bulge * y, bulge * x])
    motion = Motion(geometry.grid, bases.Dense(), laws.Linear(), field[None])
    return phantoms.Phantom(foam, FOAM_SIZE * size, motion, fineness=2)


def compare(log: SummaryWriter, name: str, true_frame: Tensor, runs: Runs, true_motion: Motion) -> None:
    """Reports each run's error in the frame at t = 0.5, and in the displacement from t = 0.25 to 0.75."""
    warp = Warp(true_motion.grid)
    material = true_frame > MATERIAL_THRESHOLD

    def displacement_between(source: Result | Motion) -> Tensor:
        earlier, later = source.displacement(DISPLACEMENT_TIMES)
        return warp.compose(warp.inverse(earlier), later)

    for label, run in runs.items():
        result, seconds = timed(run)
        frame = result.frame(FRAME_TIME)
        frame_error = relative_error(frame, true_frame)
        difference = displacement_between(result) - displacement_between(true_motion)
        rms = float(difference.square().sum(0)[material].mean().sqrt())
        summary = f"frame error {frame_error:.4f}, displacement {rms:.3f} voxel, {seconds:.0f} s"
        print(f"{name}, {label}: {summary}", flush=True)
        log.add_text(f"{name}/{label}", summary)
        side_by_side = torch.cat([frame, (frame - true_frame).abs()], -1)
        vertical_slice = side_by_side[:, len(frame) // 2]
        log.add_image(f"{name}/{label}/frame and error", vertical_slice.clamp(0, 1), dataformats="HW")
        log.add_figure(f"{name}/{label}/result", report.draw(result))


def stored(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """Compares the methods on `foam_squeeze`, which was made without tomoflow's code."""
    scan = tomoflow.read(flags.data / "cases/foam_squeeze.npz")
    truth = np.load(flags.data / "cases/foam_squeeze.truth.npz")
    motion = Motion(scan.grid, bases.Dense(), laws.Linear(), truth["displacement_at_1"][None])
    basis = bases.BSpline(16)
    coefficients = basis.fitted(motion.coefficients, scan.grid, scan.grid)
    spline_motion = Motion(scan.grid, basis, laws.Linear(), coefficients)
    runs: Runs = {
        "sart, motion ignored": partial(methods.sart, scan),
        "sart, true motion": partial(methods.sart, scan, spline_motion),
        "dvc_sart": partial(methods.dvc_sart, scan),
        "joint": partial(methods.joint, scan),
    }
    compare(log, "foam_squeeze", torch.tensor(truth["frames"][1]).float(), runs, motion)


def single(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """Reruns the paper's Figures 5 and 6: ever longer scans of one rotation, with and without repeats."""
    geometry = cone(flags.size, views=2 * flags.size)
    for strain in (0.04, 0.08, 0.16):
        phantom = squeezed(geometry, strain)
        assert phantom.motion is not None
        scan = phantom.scan(geometry, noise=NOISE)
        runs: Runs = {"ignored": partial(methods.sart, scan)}
        for repeats in (0, 1, 2):
            runs[f"{repeats} repeats"] = partial(methods.dvc_sart, scan, repeats=repeats)
        compare(
            log, f"one rotation, {strain:.0%}", phantom.frame(scan.grid, FRAME_TIME), runs, phantom.motion
        )


def many(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """Reruns the paper's Figure 2: one rotation's worth of views, picked from seven rotations."""
    rotations = 7
    views = 2 * flags.size
    geometry = cone(flags.size, views, rotations)
    phantom = squeezed(geometry, strain=0.16)
    assert phantom.motion is not None
    scan = phantom.scan(geometry, noise=NOISE)

    unchained = methods.dvc_sart(scan, chain=False, reference_time=FRAME_TIME, iterations=1)
    ncc_ratio = unchained.diagnostics["ncc_ratio"]
    registered_time = unchained.diagnostics["last_registered_time"]
    print(f"the best NCC ratio is {ncc_ratio:.2f}, at t = {registered_time:.2f}")

    middle_start = rotations // 2 * views
    middle_rotation = scan[middle_start : middle_start + views]
    picked = scan[::rotations]
    runs: Runs = {
        "enveloping rotation": partial(methods.sart, middle_rotation),
        "picked views, ignored": partial(methods.sart, picked),
        "picked views, corrected": partial(methods.sart, picked, unchained.motion),
        "chained": partial(methods.dvc_sart, scan, iterations=1),
    }
    compare(log, "seven rotations", phantom.frame(scan.grid, FRAME_TIME), runs, phantom.motion)


def sart_memory(views: int) -> str:
    """Measures the peak memory of SART through a B-spline. Call it in a new process."""
    size = 256
    before = peak()
    geometry = cone(size, views)
    scan = Scan(torch.rand(geometry.projection_shape), geometry)
    basis = bases.BSpline(9)
    motion = Motion(scan.grid, basis, laws.Linear(0.5), torch.randn(1, *basis.shape(scan.grid)))
    methods.sart(scan, motion, iterations=1)
    data_bytes = torch.float32.itemsize * (size**3 + scan.projections.numel())
    used = peak() - before
    multiple = used / data_bytes
    return f"{size}³ from {views} views: {used / 1e6:.0f} MB, {multiple:.2f}× the volume and projections"


def memory(flags: argparse.Namespace, _: SummaryWriter) -> None:
    """Prints the peak memory of SART on a large volume."""
    print(in_new_process(sart_memory, flags.views))


@torch.no_grad()
def main() -> None:
    parts = {part.__name__: part for part in (single, many, stored, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["single", "many"])
    parser.add_argument("--size", type=int, default=64, help="voxels across the simulated foam's grid")
    parser.add_argument("--views", type=int, default=120, help="of the scan whose memory is measured")
    parser.add_argument("--data", type=Path, help="holds cases/")
    parser.add_argument("--logdir", type=Path, default=Path("runs/de_schryver"))
    flags = parser.parse_args()
    if "stored" in flags.parts and not flags.data:
        parser.error("stored needs --data")
    with SummaryWriter(flags.logdir) as log:
        for part in flags.parts:
            parts[part](flags, log)


if __name__ == "__main__":
    main()
