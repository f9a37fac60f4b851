"""Runs `reconstruct` with no hints on random phantoms with random faults, and judges it by their truth.

Of every eight seeds, four cover half a turn, and two are still.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

import tomoflow
from tomoflow import Geometry, Motion, Result, Scan, Warp, methods
from tomoflow.metrics import relative_error
from tomoflow.motion import bases, laws
from tomoflow.phantoms import MovingPhantoms, Phantom, checkerboard, shepp_logan
from tomoflow.phantoms.faults import Faults

TIMES = (0.25, 0.5, 0.75)
BASES = (bases.Bernstein(4), bases.Rigid(), bases.BSpline(5), bases.Affine(), bases.Bernstein(3))
LAWS: dict[str, Callable[[Tensor, float], list[Tensor]]] = {
    "steady": lambda t, a: [t],
    "jump": lambda t, a: [(t > 0.15 + 0.7 * a).double()],
    "breathing": lambda t, a: [(math.pi * (2.2 + 3 * a) * t).sin() ** 4],
    "settling": lambda t, a: [1 - (-(2 + 3 * a) * t).exp()],
    "pulse and drift": lambda t, a: [(2 * math.pi * (2.4 + 2 * a) * t).sin() / 2, t],
    "accelerating": lambda t, a: [t ** (2 + a)],
}


# Each fault's largest size. A scan has it or not by the toss of a coin.
LARGEST = Faults(
    axis=3,
    jitter=0.7,
    angles=0.3,
    dimming=0.15,
    fading=0.08,
    flicker=0.02,
    slope=0.02,
    rings=0.01,
    hardening=0.3,
    zingers=0.002,
)


def random_faults(seed: int) -> Faults:
    generator = np.random.default_rng([seed, 1])
    sizes = {
        name: size * generator.uniform(0.3, 1) * generator.integers(2) for name, size in vars(LARGEST).items()
    }
    return Faults(**sizes)


def case(seed: int, size: int) -> tuple[str, Phantom, Scan]:
    """Parallel beam over a turn or half a turn, or a fan."""
    a, b, c = np.random.default_rng(seed).random(3).tolist()
    moving = seed % 8 > 1
    beam = ("turn", "half turn", "fan", "half turn")[(seed + seed // 8 * 2) % 4]
    views = size * 3 // 2
    angles = torch.arange(views) * math.pi * (1 if beam == "half turn" else 2) / views
    geometry = Geometry.parallel(angles, (size, size), size * 9 // 8)
    if beam == "fan":
        distances = {"source_distance": 3.0 * size, "detector_distance": 1.5 * size}
        geometry = Geometry.fan(angles, (size, size), size * 9 // 8, pixel_size=1.5, **distances)  # type: ignore[arg-type]
    name = list(LAWS)[seed // 2 % len(LAWS)]
    basis = BASES[seed % len(BASES)]
    count = len(LAWS[name](torch.zeros(1), a))
    law = laws.Functions(*(lambda t, k=k: LAWS[name](t, a)[k] for k in range(count)))
    shape = MovingPhantoms(geometry, 1, seed=seed).phantom(0)
    if not moving and seed % 3:  # Sharp, thin edges are the likeliest to pass for motion.
        shape = Phantom((shepp_logan, checkerboard)[seed % 3 - 1], (0.9, 0.6)[seed % 3 - 1] * size)
    motion = scaled(Motion(geometry.grid, basis, law), (0.025 + 0.025 * b) * size, seed) if moving else None
    phantom = replace(shape, motion=motion)
    label = f"{name}, {type(basis).__name__}" if moving else "still"
    scan = random_faults(seed).scan(phantom, geometry, noise=0.004 + 0.012 * c, seed=seed)
    return f"{label}, {beam}", phantom, scan


@torch.no_grad()
def scaled(motion: Motion, travel: float, seed: int) -> Motion:
    """At random. In the sample it reaches a root mean square of `travel`, unless that strains it too far."""
    grid = motion.grid
    times = torch.linspace(0, 1, 41)
    c = torch.randn(motion.coefficients.shape, generator=torch.Generator().manual_seed(seed)) / 100
    if isinstance(motion.basis, bases.Rigid | bases.Affine):
        c[..., slice(2, 3) if isinstance(motion.basis, bases.Rigid) else slice(2)] *= 3 / grid.extent[0]
    u = motion.displacement(times, coefficients=c)
    inside = grid.points().norm(dim=0) < 0.4 * grid.extent[0]
    scale = travel / float(u[..., inside].square().sum(1).mean(1).max().sqrt())
    while Warp(grid).jacobian(scale * u)[:, inside].clamp(min=1e-3).log().abs().max() > math.log(1.7):
        scale *= 0.9
    return motion.with_coefficients(scale * c)


def coverage(result: Result, phantom: Phantom, frames: Tensor) -> tuple[float, float, float]:
    """In the material: the share of the truth within the 95% interval, its half-width, and the error."""
    inside = (frames > 0.05)[:, None].expand(-1, 2, -1, -1)
    true = phantom.motion(TIMES).detach() if phantom.motion else 0
    miss = (result.displacement(TIMES) - true).abs()[inside]
    reach = 2 * result.uncertainty(TIMES)[inside]
    return float((miss <= reach).float().mean()), float(reach.median()), float(miss.square().mean().sqrt())


def shifted_error(result: Result, frames: Tensor) -> float:
    """After the best shift of all frames. Half a turn cannot tell that from a misplaced axis."""
    found = result.frame(TIMES).numpy()

    def error(shift: np.ndarray) -> float:
        return relative_error(ndimage.shift(found, (0, *shift)), frames)

    simplex = [[0, 0], [0.5, 0], [0, 0.5]]
    return optimize.minimize(error, [0, 0], method="Nelder-Mead", options={"initial_simplex": simplex}).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(4000, 4040))
    parser.add_argument("--size", type=int, default=64)
    flags = parser.parse_args()
    covered: dict[str, list[float]] = {"whole turn": [], "half turn": []}
    worse = 0
    worse_when_shifted = 0
    for seed in flags.seeds:
        label, phantom, scan = case(seed, flags.size)
        start = time.perf_counter()
        result = tomoflow.reconstruct(scan)
        seconds = time.perf_counter() - start
        frames = torch.stack([phantom.frame(scan.grid, t) for t in TIMES])
        twin = methods.tv(phantom.scan(scan.geometry, noise=0.01), phantom.motion)
        plain = methods.tv(scan)
        found, uncorrected, known = (
            relative_error(other.frame(TIMES), frames) for other in (result, plain, twin)
        )
        shifted_ratio = shifted_error(result, frames) / shifted_error(plain, frames)
        share, reach, miss = coverage(result, phantom, frames)
        covered["half turn" if label.endswith("half turn") else "whole turn"].append(share)
        worse += found > 1.02 * uncorrected
        worse_when_shifted += shifted_ratio > 1.02
        print(
            f"{seed} {label}: error {found:.3f} (uncorrected {uncorrected:.3f}, ideal {known:.3f}); "
            f"{shifted_ratio:.2f} of uncorrected after the best shift; "
            f"off by {miss:.2f} px, ±{reach:.2f} covers {share:.0%}; {seconds:.0f} s; "
            f"converged {result.converged}; {result.settings['model']}",
            flush=True,
        )
    print(f"more than 2% worse than uncorrected: {worse}, and after the best shift {worse_when_shifted}")
    for name, shares in covered.items():
        print(f"covered over a {name}: {sum(shares) / max(len(shares), 1):.1%} in {len(shares)} scans")


if __name__ == "__main__":
    main()
