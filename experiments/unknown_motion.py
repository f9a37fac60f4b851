"""Runs `reconstruct` with no hints on random phantoms with random faults, and compares with their truth.

Of every eight seeds, four cover half a turn, and two are still.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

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

from timing import timed

TIMES = (0.25, 0.5, 0.75)  # At which the frames and the displacements are compared.
BEAMS = ("turn", "half turn", "fan", "half turn")
BASES = (bases.Bernstein(4), bases.Rigid(), bases.BSpline(5), bases.Affine(), bases.Bernstein(3))
SEEDS_PER_GROUP = 8
STILL_PER_GROUP = 2

# The travel is the largest root mean square displacement in the sample, as a share of the image's side.
SMALLEST_TRAVEL = 0.025
TRAVEL_RANGE = 0.025
SMALLEST_NOISE = 0.004
NOISE_RANGE = 0.012
SMALLEST_FAULT_SHARE = 0.3  # Of a fault's largest size.
HEAD_SIZE = 0.9  # As shares of the image's side.
CHECKERBOARD_SIZE = 0.6
SAMPLE_RADIUS = 0.4

# A random motion is drawn small, scaled to its travel, and then shrunk until its strain is allowed.
DRAW_DIVISOR = 100
LEVER_ARMS_PER_SIDE = 3  # A rotation or strain moves a point a third of the side out as a translation would.
CHECKED_TIMES = 41
MAX_AREA_RATIO = 1.7
JACOBIAN_FLOOR = 1e-3  # Keeps the logarithm finite where the motion folds.
SHRINK_FACTOR = 0.9

MATERIAL_THRESHOLD = 0.05  # A pixel of the truth above this is material.
INTERVAL_DEVIATIONS = 2  # The half-width of the 95% interval, in standard deviations.
WORSE_RATIO = 1.02  # An error counts as worse than another above this multiple of it.

# Each entry gives the amplitudes of its laws at the times t. A random a from 0 to 1 sets the time of the
# jump, the frequency, the rate of settling or the power.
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


@dataclass(frozen=True)
class Coverage:
    """How a result's displacement and its uncertainty compare with the truth, in the material."""

    share: float
    """The share of the true values that lie within the 95% interval."""
    half_width: float
    """The interval's median half-width, in pixels."""
    error: float
    """The root mean square error of the displacement's components, in pixels."""


def random_faults(seed: int) -> Faults:
    """Draws each fault's size, and whether the scan has it."""
    generator = np.random.default_rng([seed, 1])
    sizes = {}
    for name, largest in vars(LARGEST).items():
        share = generator.uniform(SMALLEST_FAULT_SHARE, 1)
        is_present = generator.integers(2)
        sizes[name] = largest * share if is_present else 0.0
    return Faults(**sizes)


def scan_geometry(beam: str, size: int) -> Geometry:
    """Returns a parallel beam over a "turn" or a "half turn", or a "fan" over a turn."""
    views = size * 3 // 2
    columns = size * 9 // 8
    half_turns = 1 if beam == "half turn" else 2
    angles = torch.arange(views) * math.pi * half_turns / views
    if beam == "fan":
        return Geometry.fan(
            angles,
            (size, size),
            columns,
            pixel_size=1.5,
            source_distance=3.0 * size,
            detector_distance=1.5 * size,
        )
    return Geometry.parallel(angles, (size, size), columns)


def time_law(name: str, variation: float) -> laws.Functions:
    """Returns the named entry of `LAWS`, with `variation` as its random number."""

    def amplitude(index: int, times: Tensor) -> Tensor:
        return LAWS[name](times, variation)[index]

    count = len(LAWS[name](torch.zeros(1), variation))
    return laws.Functions(*(partial(amplitude, index) for index in range(count)))


def still_phantom(random_shape: Phantom, size: int, seed: int) -> Phantom:
    """Picks a still sample. Two in three have sharp, thin edges, which are likeliest to pass for motion."""
    shapes = (
        random_shape,
        Phantom(shepp_logan, HEAD_SIZE * size),
        Phantom(checkerboard, CHECKERBOARD_SIZE * size),
    )
    return replace(shapes[seed % len(shapes)], motion=None)


def case(seed: int, size: int) -> tuple[str, Phantom, Scan]:
    """Returns a label, a phantom and its faulty scan. The seeds cycle through beams, laws and bases."""
    law_draw, travel_draw, noise_draw = np.random.default_rng(seed).random(3).tolist()
    group, place = divmod(seed, SEEDS_PER_GROUP)
    # Each group starts two beams further on, so that the still samples meet every beam.
    beam = BEAMS[(seed + group * STILL_PER_GROUP) % len(BEAMS)]
    geometry = scan_geometry(beam, size)
    random_shape = MovingPhantoms(geometry, 1, seed=seed).phantom(0)

    if place < STILL_PER_GROUP:
        label = "still"
        phantom = still_phantom(random_shape, size, seed)
    else:
        law_name = list(LAWS)[seed // 2 % len(LAWS)]
        basis = BASES[seed % len(BASES)]
        label = f"{law_name}, {type(basis).__name__}"
        model = Motion(geometry.grid, basis, time_law(law_name, law_draw))
        travel = (SMALLEST_TRAVEL + TRAVEL_RANGE * travel_draw) * size
        phantom = replace(random_shape, motion=random_motion(model, travel, seed))

    noise = SMALLEST_NOISE + NOISE_RANGE * noise_draw
    scan = random_faults(seed).scan(phantom, geometry, noise=noise, seed=seed)
    return f"{label}, {beam}", phantom, scan


@torch.no_grad()
def random_motion(model: Motion, travel: float, seed: int) -> Motion:
    """Draws coefficients for `model`.

    In the sample, the displacement reaches a root mean square of `travel`, unless that strains it too far.
    """
    grid = model.grid
    side = grid.extent[0]
    generator = torch.Generator().manual_seed(seed)
    coefficients = torch.randn(model.coefficients.shape, generator=generator) / DRAW_DIVISOR
    if isinstance(model.basis, bases.Rigid):
        coefficients[..., 2] *= LEVER_ARMS_PER_SIDE / side  # The angle.
    elif isinstance(model.basis, bases.Affine):
        coefficients[..., :2] *= LEVER_ARMS_PER_SIDE / side  # The displacement's gradient.

    displacement = model.displacement(torch.linspace(0, 1, CHECKED_TIMES), coefficients=coefficients)
    in_sample = grid.points().norm(dim=0) < SAMPLE_RADIUS * side
    mean_squares = displacement[..., in_sample].square().sum(1).mean(1)  # One for each time.
    scale = travel / float(mean_squares.max().sqrt())

    def strains_too_far(scale: float) -> bool:
        area_ratios = Warp(grid).jacobian(scale * displacement)[:, in_sample].clamp(min=JACOBIAN_FLOOR)
        return bool(area_ratios.log().abs().max() > math.log(MAX_AREA_RATIO))

    while strains_too_far(scale):
        scale *= SHRINK_FACTOR
    return model.with_coefficients(scale * coefficients)


def coverage(result: Result, phantom: Phantom, frames: Tensor) -> Coverage:
    """Compares the result's displacement with the phantom's, where the true `frames` hold material."""
    material = (frames > MATERIAL_THRESHOLD)[:, None].expand(-1, 2, -1, -1)
    true_displacement = phantom.motion(TIMES).detach() if phantom.motion else 0
    errors = (result.displacement(TIMES) - true_displacement).abs()[material]
    half_widths = INTERVAL_DEVIATIONS * result.uncertainty(TIMES)[material]
    return Coverage(
        share=float((errors <= half_widths).float().mean()),
        half_width=float(half_widths.median()),
        error=float(errors.square().mean().sqrt()),
    )


def shifted_error(result: Result, frames: Tensor) -> float:
    """Returns the error after the best shift of all frames.

    A scan over half a turn cannot tell such a shift from a misplaced axis.
    """
    result_frames = result.frame(TIMES).numpy()

    def error(shift: np.ndarray) -> float:
        return relative_error(ndimage.shift(result_frames, (0, *shift)), frames)

    simplex = [[0, 0], [0.5, 0], [0, 0.5]]  # In pixels.
    return optimize.minimize(error, [0, 0], method="Nelder-Mead", options={"initial_simplex": simplex}).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(6000, 6040))
    parser.add_argument("--size", type=int, default=64)
    flags = parser.parse_args()
    covered: dict[str, list[float]] = {"whole turn": [], "half turn": []}
    worse = 0
    worse_when_shifted = 0
    for seed in flags.seeds:
        label, phantom, scan = case(seed, flags.size)
        result, seconds = timed(tomoflow.reconstruct, scan)
        frames = torch.stack([phantom.frame(scan.grid, time) for time in TIMES])
        # The ideal is a scan without faults, reconstructed through the true motion.
        ideal = methods.tv(phantom.scan(scan.geometry, noise=0.01), phantom.motion)
        uncorrected = methods.tv(scan)

        error = relative_error(result.frame(TIMES), frames)
        uncorrected_error = relative_error(uncorrected.frame(TIMES), frames)
        ideal_error = relative_error(ideal.frame(TIMES), frames)
        shifted_ratio = shifted_error(result, frames) / shifted_error(uncorrected, frames)
        interval = coverage(result, phantom, frames)

        span = "half turn" if label.endswith("half turn") else "whole turn"
        covered[span].append(interval.share)
        if error > WORSE_RATIO * uncorrected_error:
            worse += 1
        if shifted_ratio > WORSE_RATIO:
            worse_when_shifted += 1
        print(
            f"{seed} {label}: error {error:.3f} (uncorrected {uncorrected_error:.3f}, "
            f"ideal {ideal_error:.3f}); {shifted_ratio:.2f} of uncorrected after the best shift; "
            f"off by {interval.error:.2f} px, ±{interval.half_width:.2f} covers {interval.share:.0%}; "
            f"{seconds:.0f} s; converged {result.converged}; {result.settings['model']}",
            flush=True,
        )
    print(f"more than 2% worse than uncorrected: {worse}, and after the best shift {worse_when_shifted}")
    for span, shares in covered.items():
        mean_share = sum(shares) / len(shares) if shares else 0
        print(f"covered over a {span}: {mean_share:.1%} in {len(shares)} scans")


if __name__ == "__main__":
    main()
