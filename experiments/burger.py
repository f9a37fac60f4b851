"""Reruns the experiments of Burger et al. (2017) with `optical_flow`, and logs them to TensorBoard."""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import tomoflow
from tomoflow import Geometry, Projector, Scan, methods, phantoms, report
from tomoflow.data import protocols
from tomoflow.metrics import relative_error, ssim
from tomoflow.result import Progress, SequenceResult

from footprint import in_new_process, peak

NOISE = 0.005  # The paper adds 1% to a finer sinogram, and then bins it.


def simulated(scene: phantoms.Scene, protocol: protocols.Protocol, seed: int) -> tuple[Scan, Tensor]:
    geometry = Geometry.parallel(protocol.angles, (42, 42), 60)
    scan = scene.scan(geometry, protocol.times, noise=NOISE, seed=seed)
    return scan, scene.frames(scan.grid, protocol.times.unique())


def solve(flags: argparse.Namespace, name: str, scan: Scan, **options: Any) -> tuple[SequenceResult, str]:
    start = time.perf_counter()
    result = methods.optical_flow(scan, **options)
    seconds = time.perf_counter() - start
    with SummaryWriter(flags.logdir / name) as log:
        for step, values in enumerate(result.history):
            for term, value in values.items():
                log.add_scalar(term, value, step)
        for step, frame in enumerate(result.frames / result.frames.max()):
            log.add_image("frames", frame, step, dataformats="HW")
        log.add_figure("result", report.draw(result))
    return result, f"{result.settings['flow']} flow, {seconds:.0f} s"


def judge(flags: argparse.Namespace, name: str, scan: Scan, truth: Tensor) -> Iterator[tuple[Tensor, str]]:
    for scheme in flags.schemes:
        for fidelity in flags.fidelities:
            label = f"{name}-{scheme}-{fidelity}"
            result, how = solve(flags, label, scan, scheme=scheme, fidelity=fidelity)
            l1, l2 = (relative_error(result.frames, truth, order) for order in (1, 2))
            summary = f"{label}: l1 {l1:.3f}, l2 {l2:.3f}, SSIM {ssim(result.frames, truth, 1):.3f}, {how}"
            with SummaryWriter(flags.logdir / label) as log:
                log.add_text("summary", summary)
            yield result.flow, summary


def pinball(flags: argparse.Namespace) -> None:
    """Table 1."""
    designs = {
        "small1": protocols.increments(30),
        "small2": protocols.increments(30, 2),
        "tracking": protocols.tracking(30),
        "random": protocols.random(30, seed=flags.seed),
    }
    velocity = torch.tensor([0, 24 / 29])
    for name, protocol in designs.items():
        scan, truth = simulated(phantoms.pinball(), protocol, flags.seed)
        if flags.data:
            scan = tomoflow.read(flags.data / f"cases/pinball_{name}.npz")
            truth = torch.from_numpy(np.load(flags.data / f"cases/pinball_{name}.truth.npz")["frames"])
        for flow, summary in judge(flags, name, scan, truth):
            in_ball = flow.movedim(1, -1)[truth[:-1] > 0.75]
            miss = relative_error(in_ball, velocity.expand_as(in_ball))
            print(f"{summary}, flow in the ball off by {miss:.0%}")


def stones(flags: argparse.Namespace) -> None:
    """Figures 9 and 10, on a phantom."""
    for steps in (30, 15, 8):
        scene = phantoms.stones(steps=steps, seed=flags.seed)
        protocol = protocols.random(steps, seed=flags.seed)
        for _, summary in judge(flags, f"stones{steps}", *simulated(scene, protocol, flags.seed)):
            print(summary)


def gel(flags: argparse.Namespace) -> None:
    """The gel phantom of Heikkilä et al., from 6 of its 72 views per step, judged on the other 66."""
    full = tomoflow.read(flags.data / "real/gel.npz")
    turn = 2 * math.pi
    designs = {
        "golden": protocols.golden(17, 6, span=turn),
        "even": protocols.increments(17, 6, increment=math.radians(25), span=turn),
        "random": protocols.random(17, 6, seed=flags.seed, span=turn),
    }
    y, x = full.grid.points().float()
    for name, protocol in designs.items():
        kept = torch.zeros(len(full.times), dtype=torch.bool).index_fill(0, protocol.select(full), True)
        scan = full[kept]
        rest = full[~kept]
        A = Projector(rest.geometry, times=rest.times, frame_times=full.times.unique())
        apart = [methods.tv(scan[scan.times == step], iterations=300).image for step in full.times.unique()]
        print(f"gel, {name}: each step by tv {relative_error(A(torch.stack(apart)), rest.projections):.5f}")
        for flow in ("zero", None):
            result, how = solve(flags, f"gel-{name}-{flow or 'default'}", scan, flow=flow)
            turns = (
                (y * result.flow[:, 1] - x * result.flow[:, 0]).sum((1, 2)) / (x * x + y * y).sum()
            ).rad2deg()
            error = relative_error(A(result.frames), rest.projections)
            print(f"  {how}: {error:.5f}; {turns[:5].sum():.1f}° in five steps, then {turns[5:].sum():.1f}°")


def cost(shape: tuple[int, ...], steps: int) -> str:
    """Of one joint iteration on the finest level, in a process of its own."""
    angles, times = protocols.golden(steps, 2)
    geometry = Geometry.parallel(angles, shape, (*shape[:-2], shape[-1] * 3 // 2))
    scene = phantoms.pinball(shape[-1], steps, ndim=len(shape))
    scan = phantoms.Scene(scene.bodies, fineness=1).scan(geometry, times, noise=NOISE)
    moments = []

    def tick(_: Progress) -> None:
        moments.append(time.perf_counter())

    before = peak()
    methods.optical_flow(scan, flow="steady", iterations=50, callback=tick)
    each = (moments[-1] - moments[-2]) / 25
    voxels = math.prod(shape) * steps
    per_voxel = f"{1e9 * each / voxels:.0f} ns and {(peak() - before) / voxels:.0f} bytes"
    return f"{shape} × {steps}: {1e3 * each:.0f} ms; per voxel, {per_voxel}"


def scaling(_: argparse.Namespace) -> None:
    for size in [
        ((128, 128), 64),
        ((256, 256), 16),
        ((256, 256), 64),
        ((40, 40, 40), 16),
        ((64, 64, 64), 16),
    ]:
        print(in_new_process(cost, *size))


def main() -> None:
    parts = {part.__name__: part for part in (pinball, stones, gel, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["pinball", "stones"])
    parser.add_argument(
        "--schemes", nargs="+", choices=("joint", "published"), default=["joint", "published"]
    )
    parser.add_argument("--fidelities", nargs="+", choices=("l1", "l2"), default=["l1", "l2"])
    parser.add_argument("--seed", type=int, default=0, help="of the noise, the random angles and the stones")
    parser.add_argument(
        "--data", type=Path, help="holds cases/ and real/; without it the pinball is simulated"
    )
    parser.add_argument("--logdir", type=Path, default=Path("runs/burger"))
    flags = parser.parse_args()
    if "gel" in flags.parts and not flags.data:
        parser.error("gel needs --data")
    for part in flags.parts:
        parts[part](flags)


if __name__ == "__main__":
    main()
