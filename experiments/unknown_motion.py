"""Runs `reconstruct` with no hints on random phantoms, still and moving, and judges it by their truth."""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import tomoflow
from tomoflow import Geometry, Motion, Result, Scan, Warp, methods
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import MovingPhantoms, Phantom, checkerboard, shepp_logan

TIMES = (0.25, 0.5, 0.75)
# None of the bases with nodes is one that the search tries.
BASES = (bases.Bernstein(4), bases.Rigid(), bases.BSpline(5), bases.Affine(), bases.Bernstein(3))
LAWS: dict[str, Callable[[Tensor, float], list[Tensor]]] = {
    "steady": lambda t, a: [t],
    "jump": lambda t, a: [(t > 0.15 + 0.7 * a).double()],
    "breathing": lambda t, a: [(math.pi * (2.2 + 3 * a) * t).sin() ** 4],
    "settling": lambda t, a: [1 - (-(2 + 3 * a) * t).exp()],
    "pulse and drift": lambda t, a: [(2 * math.pi * (2.4 + 2 * a) * t).sin() / 2, t],
    "accelerating": lambda t, a: [t ** (2 + a)],
}


def case(seed: int, size: int, moving: bool, half_turn: bool) -> tuple[str, Phantom, Scan]:
    """Parallel beam over a turn or half a turn, or a fan."""
    a, b, c = np.random.default_rng(seed).random(3).tolist()
    views, beam = size * 3 // 2, "half turn" if half_turn else ("turn", "fan", "turn", "turn")[seed % 4]
    angles = torch.arange(views) * math.pi * (1 if beam == "half turn" else 2) / views
    geometry = Geometry.parallel(angles, (size, size), size * 9 // 8)
    if beam == "fan":
        distances = {"source_distance": 3.0 * size, "detector_distance": 1.5 * size}
        geometry = Geometry.fan(angles, (size, size), size * 9 // 8, pixel_size=1.5, **distances)  # type: ignore[arg-type]
    name, basis = list(LAWS)[seed % len(LAWS)], BASES[seed % len(BASES)]
    count = len(LAWS[name](torch.zeros(1), a))
    law = laws.Functions(*(lambda t, k=k: LAWS[name](t, a)[k] for k in range(count)))
    shape = MovingPhantoms(geometry, 1, seed=seed).phantom(0)
    if not moving and seed % 3:  # Sharp, thin edges are the likeliest to pass for motion.
        shape = Phantom((shepp_logan, checkerboard)[seed % 3 - 1], (0.9, 0.6)[seed % 3 - 1] * size)
    motion = scaled(Motion(geometry.grid, basis, law), (0.025 + 0.025 * b) * size, seed) if moving else None
    phantom, label = replace(shape, motion=motion), f"{name}, {type(basis).__name__}" if moving else "still"
    return f"{label}, {beam}", phantom, phantom.scan(geometry, noise=0.004 + 0.012 * c, seed=seed)


@torch.no_grad()
def scaled(motion: Motion, travel: float, seed: int) -> Motion:
    """At random. In the sample it reaches a root mean square of `travel`, unless that strains it too far."""
    grid, times = motion.grid, torch.linspace(0, 1, 41)
    c = torch.randn(motion.coefficients.shape, generator=torch.Generator().manual_seed(seed)) / 100
    if isinstance(motion.basis, bases.Rigid | bases.Affine):
        c[..., slice(2, 3) if isinstance(motion.basis, bases.Rigid) else slice(2)] *= 3 / grid.extent[0]
    u, inside = motion.displacement(times, coefficients=c), grid.points().norm(dim=0) < 0.4 * grid.extent[0]
    scale = travel / float(u[..., inside].square().sum(1).mean(1).max().sqrt())
    while Warp(grid).jacobian(scale * u)[:, inside].clamp(min=1e-3).log().abs().max() > math.log(1.7):
        scale *= 0.9
    return motion.with_coefficients(scale * c)


def coverage(result: Result, phantom: Phantom, frames: Tensor) -> tuple[float, float, float]:
    """In the material: the share of the truth within the 95% interval, its half-width, and the error."""
    inside = (frames > 0.05)[:, None].expand(-1, 2, -1, -1)
    miss = (result.displacement(TIMES) - (phantom.motion(TIMES).detach() if phantom.motion else 0)).abs()[
        inside
    ]
    reach = 0 * miss if result.spread_times is None else 2 * result.uncertainty(TIMES)[inside]
    return float((miss <= reach).float().mean()), float(reach.median()), float(miss.square().mean().sqrt())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(30))
    parser.add_argument("--still", action="store_true", help="the phantoms do not move")
    parser.add_argument("--half-turn", action="store_true", help="so that no ray is measured twice")
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--timed", action="store_true", help="also time joint, given the true model")
    flags = parser.parse_args()
    closed, covered, worse = [], [], 0
    for seed in flags.seeds:
        label, phantom, scan = case(seed, flags.size, not flags.still, flags.half_turn)
        start = time.perf_counter()
        result = tomoflow.reconstruct(scan)
        seconds, frames = (
            time.perf_counter() - start,
            torch.stack([phantom.frame(scan.grid, t) for t in TIMES]),
        )
        found, ignored, known = (
            relative_error(other.frame(TIMES), frames)
            for other in (result, methods.tv(scan), methods.tv(scan, phantom.motion))
        )
        share, reach, miss = coverage(result, phantom, frames)
        closed.append(1.0 if flags.still else (ignored - found) / (ignored - known))
        covered.append(share)
        worse += found > ignored
        timing = f"{seconds:.0f} s"
        if flags.timed and phantom.motion:
            start = time.perf_counter()
            told = methods.joint(scan, phantom.motion.with_coefficients(0 * phantom.motion.coefficients))
            timing += f", {seconds / (time.perf_counter() - start):.1f}× joint's"
            timing += f" (error {relative_error(told.frame(TIMES), frames):.3f})"
        print(
            f"{seed} {label}: error {found:.3f} (ignored {ignored:.3f}, known {known:.3f}), "
            f"closes {closed[-1]:.0%}; "
            f"off by {miss:.2f} px, ±{reach:.2f} covers {share:.0%}; {timing}; converged {result.converged}; "
            f"structure {result.diagnostics['structure']:.1f}; {result.settings['model']}",
            flush=True,
        )
    print(
        f"worse than uncorrected: {worse}; "
        f"close 80% of the gap: {sum(share >= 0.8 for share in closed)} of {len(closed)}"
    )
    print(f"covered: {sum(covered) / len(covered):.0%}")


if __name__ == "__main__":
    main()
