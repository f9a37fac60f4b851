"""Reruns Desbat, Roux and Grangeat (2006), measures `fbp` through motions, and logs to TensorBoard."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import tomoflow
from tomoflow import Geometry, Motion, Projector, Scan, methods, phantoms
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, compensable, laws

HALF_FAN = math.asin(1 / 3)
DENSITIES = (1, -0.98, -0.02, -0.02, *[0.01] * 6)  # Those of Shepp and Logan (1974), with a skull of 1.


def turn(views: int) -> Tensor:
    return torch.arange(views, dtype=torch.float64) * 2 * math.pi / views


def equation_29(alpha: Tensor, t: Tensor) -> Tensor:
    root = t.sqrt()
    size = alpha.abs()
    broken = alpha.sign() * torch.minimum(1.2 * size, 0.2 * HALF_FAN + 0.8 * size)
    return root * ((1 - root) * broken + root * alpha**3 / HALF_FAN**2) + (1 - root) * alpha


def panels(images: dict[str, Tensor], window: float) -> Figure:
    figure = Figure(figsize=(10, 4.6 * math.ceil(len(images) / 2)), layout="constrained")
    for index, (title, image) in enumerate(images.items(), start=1):
        panel = figure.add_subplot(math.ceil(len(images) / 2), 2, index, title=title, xticks=[], yticks=[])
        limits = (None, None) if "minus" in title else (0, window)
        figure.colorbar(panel.imshow(image, "gray", vmin=limits[0], vmax=limits[1], aspect="auto"))
    return figure


def slowdown(scan: Scan, motion: Motion) -> str:
    """The median ratio to the still reconstruction, over runs that take turns."""

    def seconds(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    pairs = [[seconds(partial(methods.fbp, scan, each)) for each in (None, motion)] for _ in range(6)][1:]
    still = statistics.median(pair[0] for pair in pairs)
    return (
        f"{statistics.median(moving / still for still, moving in pairs):.2f}× the still {1e3 * still:.0f} ms"
    )


def paper(_: argparse.Namespace, log: SummaryWriter) -> None:
    sizes = {"pixel_size": 2 * HALF_FAN * 3 / 512, "voxel_size": 2 / 512}
    geometry = Geometry.fan(
        turn(768), (512, 512), 512, source_distance=3, detector_distance=0, arc=True, **sizes
    )
    head = phantoms.Ellipsoids.head(1.6, values=DENSITIES)
    motion = compensable.Fan(geometry, angle=equation_29)
    still = head.scan(geometry)
    moving = head.scan(geometry, motion)
    noisy = head.scan(geometry, motion, noise=0.002)
    frames = {f"view {view}": head.frame(geometry.grid, motion, view / 768) for view in (0, 256, 512, 767)}
    log.add_figure("figure 5", panels(frames, 0.05))

    pixelated = Projector(geometry, motion)(frames["view 0"])
    corrected = methods.compensate(moving, motion).projections
    sinograms = {
        "still": still.projections,
        "moving, from pixels": pixelated,
        "moving, exact": moving.projections,
        "from pixels minus exact": pixelated - moving.projections,
        "compensated": corrected,
        "compensated minus still": corrected - still.projections,
    }
    log.add_figure("figure 6", panels(sinograms, 0.45))

    fbp = partial(methods.fbp, filter="shepp-logan")
    images = {"still": fbp(still).image, "uncompensated": fbp(moving).image}
    for name, scan in (("compensated", moving), ("compensated, with noise", noisy)):
        images[name] = fbp(scan, motion).image
        images[f"{name}, minus still"] = difference = images[name] - images["still"]
        # The L2 norm of a function on the plane.
        norms = [float(each.norm()) * 2 / 512 for each in (difference, fbp(scan).image - images["still"])]
        print(f"{name}: {norms[0]:.5f} against {norms[1]:.4f}, a ratio of {norms[0] / norms[1]:.4f}")
    log.add_figure("figure 7", panels(images, 0.05))
    print(f"time: {slowdown(moving, motion)}")


def affine(_: argparse.Namespace, log: SummaryWriter) -> None:
    """By the end of the scan, the sample has turned by 15° and is strained by 20%."""
    flat = {"shape": (384, 384), "detector": 460}
    far = {"source_distance": 900, "detector_distance": 0}
    geometries = {
        "parallel": Geometry.parallel(turn(600), **flat),  # type: ignore[arg-type]
        "fan": Geometry.fan(turn(600), **flat, **far),  # type: ignore[arg-type]
        "cone": Geometry.cone(turn(240), (128,) * 3, (150, 150), source_distance=400, detector_distance=0),
    }
    for name, geometry in geometries.items():
        grid = geometry.grid
        ndim = geometry.grid.ndim
        head = phantoms.Ellipsoids.head(0.75 * grid.shape[-1], ndim)
        truth = head.frame(grid)
        still = relative_error(methods.fbp(head.scan(geometry)).image, truth)
        for degrees in (15, -15):
            rigid = bases.Rigid().matrix(torch.tensor([0, 0, 0, math.radians(degrees), 0, 0]))[
                :, :3
            ] + torch.eye(3)
            linear = rigid @ torch.diag(torch.tensor([1.1, 1.2, 0.9])) - torch.eye(3)
            matrix = torch.cat([linear, torch.tensor([[2.0], [3], [-2]])], 1)[-ndim:, -ndim - 1 :]
            motion = Motion(grid, bases.Affine(), laws.Linear(), matrix[None])
            scan = head.scan(geometry, motion)
            ignored, image = (methods.fbp(scan, each).image for each in (None, motion))
            error = relative_error(image, truth)
            print(
                f"{name}, {degrees}°: {error:.4f}, {error / still:.3f}× the still {still:.4f}; "
                f"ignored {relative_error(ignored, truth):.3f}; time {slowdown(scan, motion)}"
            )
            middle = (len(image) // 2,) * (ndim - 2)
            log.add_figure(
                f"affine/{name} {degrees}",
                panels({"ignored": ignored[middle], "compensated": image[middle]}, 0.5),
            )


def general(flags: argparse.Namespace, log: SummaryWriter) -> None:
    """The paper's open question, on motions that bend the rays."""
    for name, case in (("shepp_drift", phantoms.shepp_drift), ("checker_pulse", phantoms.checker_pulse)):
        phantom, geometry = case()
        assert phantom.motion is not None
        motion = phantom.motion
        scan = phantom.scan(geometry, noise=0.01)
        truth = phantom.frame(geometry.grid)
        noise = 0.01 * float(scan.projections.max())
        if flags.data:
            known = np.load(flags.data / f"cases/{name}.truth.npz")
            scan = tomoflow.read(flags.data / f"cases/{name}.npz")
            noise = float(known["noise"])
            motion = motion.with_coefficients(torch.tensor(known["modes"]).float())
            truth = torch.tensor(known["frames"][0])
        clean = replace(phantom, motion=None).scan(geometry).projections
        still = Scan(
            clean + noise * torch.randn(clean.shape, generator=torch.Generator().manual_seed(1)), geometry
        )
        nearest = methods.nearest_compensable(scan, motion, methods.fbp(scan, motion, filter="hann").image)
        runs = {
            "still": (still, None),
            "ignored": (scan, None),
            "nearest compensable": (scan, nearest),
            "warped": (scan, motion),
        }
        for window in ("ram-lak", "hann"):
            images = {label: methods.fbp(*run, filter=window).image for label, run in runs.items()}
            print(
                f"{name}, {window}:",
                *(f"{label} {relative_error(image, truth):.3f};" for label, image in images.items()),
            )
        for method in (methods.sart, methods.tv):
            start, images[method.__name__] = time.perf_counter(), method(scan, motion).image
            seconds = time.perf_counter() - start
            error = relative_error(images[method.__name__], truth)
            print(f"  {method.__name__} {error:.3f} in {seconds:.1f} s")
        print(f"  time: nearest compensable {slowdown(scan, nearest)}; warped {slowdown(scan, motion)}")
        log.add_figure(f"general/{name}", panels(images, 0.5 if name == "shepp_drift" else 1.2))


@torch.no_grad()
def main() -> None:
    parts = {part.__name__: part for part in (paper, affine, general)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--data", type=Path, help="holds cases/; without it they are simulated")
    parser.add_argument("--logdir", type=Path, default=Path("runs/desbat"))
    flags = parser.parse_args()
    with SummaryWriter(flags.logdir) as log:
        for part in flags.parts:
            parts[part](flags, log)


if __name__ == "__main__":
    main()
