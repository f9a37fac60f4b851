"""Reruns the foam experiments of De Schryver et al. (2017) on a simulated foam, and logs to TensorBoard."""

import argparse
import math
import time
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


def foam(points: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    solid = phantoms.ball(points[1:]) * (points[0].abs() < 1)
    for *centre, radius in torch.rand(120, 4, generator=generator):
        solid *= (points - (2 * torch.tensor(centre) - 1).view(3, 1, 1, 1)).square().sum(0) > (
            0.1 + 0.15 * radius
        ) ** 2
    return solid


def cone(size: int, views: int, rotations: int = 1) -> Geometry:
    angles = torch.arange(views * rotations, dtype=torch.float64) * 2 * math.pi / views
    return Geometry.cone(
        angles,
        (size,) * 3,
        (size, size),
        source_distance=3 * size,
        detector_distance=1.5 * size,
        pixel_size=1.5,
    )


def squeezed(geometry: Geometry, strain: float) -> phantoms.Phantom:
    """Most of all in a band across the middle, and barrelled."""
    size = geometry.grid.shape[0]
    z, y, x = geometry.grid.points().float() / (size / 2)
    bulge = -0.25 * torch.cos(math.pi * z / 2)
    field = strain * size / 2 * torch.stack([0.7 * z + 0.3 * torch.tanh(4 * z + x), bulge * y, bulge * x])
    return phantoms.Phantom(
        foam, 0.75 * size, Motion(geometry.grid, bases.Dense(), laws.Linear(), field[None]), 2
    )


def compare(
    log: SummaryWriter, name: str, truth: Tensor, runs: dict[str, Callable[[], Result]], motion: Motion
) -> None:
    """Frames at t = 0.5, and the displacement from t = 0.25 to 0.75 in the material."""
    warp = Warp(motion.grid)

    def between(displacements: Tensor) -> Tensor:
        return warp.compose(warp.inverse(displacements[0]), displacements[1])

    for label, run in runs.items():
        start = time.perf_counter()
        result = run()
        seconds = time.perf_counter() - start
        frame = result.frame(0.5)
        miss = between(result.displacement([0.25, 0.75])) - between(motion.displacement([0.25, 0.75]))
        rms = float(miss.square().sum(0)[truth > 0.5].mean().sqrt())
        summary = (
            f"frame error {relative_error(frame, truth):.4f}, displacement {rms:.3f} voxel, {seconds:.0f} s"
        )
        print(f"{name}, {label}: {summary}", flush=True)
        log.add_text(f"{name}/{label}", summary)
        upright = torch.cat([frame, (frame - truth).abs()], -1)[:, len(frame) // 2]
        log.add_image(f"{name}/{label}/frame and error", upright.clamp(0, 1), dataformats="HW")
        log.add_figure(f"{name}/{label}/result", report.draw(result))


def stored(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """`foam_squeeze`, which was made without tomoflow's code."""
    scan = tomoflow.read(flags.data / "cases/foam_squeeze.npz")
    truth = np.load(flags.data / "cases/foam_squeeze.truth.npz")
    motion = Motion(scan.grid, bases.Dense(), laws.Linear(), truth["displacement_at_1"][None])
    smooth = bases.BSpline(16)
    spline = Motion(
        scan.grid, smooth, laws.Linear(), smooth.fitted(motion.coefficients, scan.grid, scan.grid)
    )
    runs = {
        "sart, motion ignored": partial(methods.sart, scan),
        "sart, true motion": partial(methods.sart, scan, spline),
        "dvc_sart": partial(methods.dvc_sart, scan),
        "joint": partial(methods.joint, scan),
    }
    compare(log, "foam_squeeze", torch.tensor(truth["frames"][1]).float(), dict(runs), motion)


def single(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """Figures 5 and 6: ever longer scans of one rotation, with and without repeats."""
    geometry = cone(flags.size, 2 * flags.size)
    for strain in (0.04, 0.08, 0.16):
        phantom = squeezed(geometry, strain)
        scan = phantom.scan(geometry, noise=0.01)
        runs = {"ignored": partial(methods.sart, scan)} | {
            f"{n} repeats": partial(methods.dvc_sart, scan, repeats=n) for n in (0, 1, 2)
        }
        assert phantom.motion is not None
        compare(log, f"one rotation, {strain:.0%}", phantom.frame(scan.grid, 0.5), dict(runs), phantom.motion)


def many(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """Figure 2: one rotation's worth of views, picked from seven."""
    views = 2 * flags.size
    phantom = squeezed(geometry := cone(flags.size, views, 7), 0.16)
    scan = phantom.scan(geometry, noise=0.01)
    pair = methods.dvc_sart(scan, chain=False, reference_time=0.5, iterations=1)
    print(
        "the best NCC ratio is {ncc_ratio:.2f}, at t = {last_registered_time:.2f}".format(**pair.diagnostics)
    )
    runs = {
        "enveloping rotation": partial(methods.sart, scan[3 * views : 4 * views]),
        "picked views, ignored": partial(methods.sart, scan[::7]),
        "picked views, corrected": partial(methods.sart, scan[::7], pair.motion),
        "chained": partial(methods.dvc_sart, scan, iterations=1),
    }
    assert phantom.motion is not None
    compare(log, "seven rotations", phantom.frame(scan.grid, 0.5), dict(runs), phantom.motion)


def footprint(views: int) -> str:
    before = peak()
    geometry = cone(256, views)
    scan = Scan(torch.rand(geometry.projection_shape), geometry)
    basis = bases.BSpline(9)
    methods.sart(
        scan,
        Motion(scan.grid, basis, laws.Linear(0.5), torch.randn(1, *basis.shape(scan.grid))),
        iterations=1,
    )
    data = 4 * (256**3 + scan.projections.numel())
    used = peak() - before
    return f"256³ from {views} views: {used / 1e6:.0f} MB, {used / data:.2f}× the volume and projections"


def memory(flags: argparse.Namespace, _: SummaryWriter) -> None:
    print(in_new_process(footprint, flags.views))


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
