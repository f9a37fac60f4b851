"""Runs `reconstruct` with no hints on the stored cases and on measured scans."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import tomoflow
from tomoflow import Geometry, Projector, Result, Scan, methods, report
from tomoflow.metrics import relative_error
from tomoflow.operators.resampling import blurred
from tomoflow.phantoms.cases import CASES

from timing import timed

SIMULATED = ("shepp_drift", "checker_pulse", "foam_squeeze")
COMPARED_FRAMES = 3  # The last of a simulated case's true frames, over which the error is averaged.

TOOTH_DRIFT = 12  # In pixels, by the end of the scan.
TOOTH_MARGIN = 4 * TOOTH_DRIFT  # The columns added on each side, since a Fourier shift wraps around.
SHIFT_STEPS = 60
SHIFT_LEARNING_RATE = 0.05  # In pixels.


def unaided(scan: Scan, out: Path) -> tuple[Result, float]:
    """Reconstructs with no hints, and saves the result and its picture. Returns it and the seconds taken."""
    result, seconds = timed(tomoflow.reconstruct, scan)
    result.save(out.with_suffix(".h5"))
    report.draw(result, out.with_suffix(".png"), scan=scan)
    print(f"{out.name}, {seconds:.0f} s\n{result.verdict}", flush=True)
    return result, seconds


def joint_with_true_model(name: str, scan: Scan) -> Result:
    """Runs `joint` with the case's true basis and laws, or for the foam with its default B-spline."""
    if name not in CASES:
        return methods.joint(scan)
    phantom, _ = CASES[name]()
    assert phantom.motion is not None
    return methods.joint(scan, phantom.motion.with_coefficients(0 * phantom.motion.coefficients))


def simulated(name: str, folder: Path, out: Path, compare: bool) -> None:
    """Prints the error on a stored case, and with `compare` also that of `joint` given the model."""
    scan = tomoflow.read(folder / f"{name}.npz")
    truth = np.load(folder / f"{name}.truth.npz")
    times = truth["frame_times"][-COMPARED_FRAMES:]
    frames = truth["frames"][-COMPARED_FRAMES:]

    def mean_error(result: Result) -> float:
        errors = [
            relative_error(result.frame(time), frame) for time, frame in zip(times, frames, strict=True)
        ]
        return sum(errors) / COMPARED_FRAMES

    result, seconds = unaided(scan, out)
    error = mean_error(result)
    print(f"mean frame error {error:.4f}", flush=True)
    if compare:
        joint_result, joint_seconds = timed(joint_with_true_model, name, scan)
        joint_error = mean_error(joint_result)
        print(
            f"joint: {joint_error:.4f} in {joint_seconds:.0f} s; "
            f"ratios {error / joint_error:.2f} and {seconds / joint_seconds:.1f}"
        )


def shifted(values: Tensor, shifts: Tensor, axis: int) -> Tensor:
    """Shifts `values` cyclically by `shifts` samples, along an `axis` that is counted from the end."""
    later_axes = -1 - axis
    frequencies = torch.fft.fftfreq(values.shape[axis]).view(-1, *[1] * later_axes)
    phases = -2j * math.pi * frequencies * shifts
    return torch.fft.ifft(torch.fft.fft(values, dim=axis) * phases.exp(), dim=axis).real


def error_at_best_shift(image: Tensor, reference: Tensor) -> float:
    """Returns the relative error of a square image, after the shift that best matches it to `reference`."""
    # The peak of the correlation gives whole pixels, and Adam refines them.
    correlation = torch.fft.ifft2(torch.fft.fft2(reference) * torch.fft.fft2(image).conj()).real
    shift = torch.stack(torch.unravel_index(correlation.argmax(), image.shape)).float().requires_grad_()
    optimiser = torch.optim.Adam([shift], SHIFT_LEARNING_RATE)
    size = len(image)
    for _ in range(SHIFT_STEPS):
        optimiser.zero_grad()
        # Whole turns of phase do not matter, but a fraction of a pixel must count from the nearer side.
        y, x = (shift + size / 2) % size - size / 2
        moved = shifted(shifted(image, x, axis=-1), y, axis=-2)
        error = (moved - reference).norm() / reference.norm()
        error.backward()
        optimiser.step()
    return error.item()


def tooth(path: Path, out: Path) -> None:
    """Adds a quadratic drift along the detector's rows, and compares the slice with the undisturbed one."""
    scan = tomoflow.read(path)
    drift = TOOTH_DRIFT * scan.times.float() ** 2
    padded = pad(scan.projections, (TOOTH_MARGIN, TOOTH_MARGIN), "replicate")
    drifted = shifted(padded, drift[:, None, None], axis=-1)[..., TOOTH_MARGIN:-TOOTH_MARGIN]
    drifted_result, _ = unaided(Scan(drifted, scan.geometry), out)
    still_result, _ = unaided(scan, out.with_name("still_tooth"))
    drifted_slice = blurred(drifted_result.image[0], axes=2, width=1.0)
    still_slice = blurred(still_result.image[0], axes=2, width=1.0)
    print(
        f"the slice differs from the undisturbed one by {error_at_best_shift(drifted_slice, still_slice):.2%}"
    )


def verdict_only(path: Path, out: Path) -> None:
    """Reconstructs a scan, with no measure of its error."""
    unaided(tomoflow.read(path), out)


def cell(path: Path, out: Path) -> None:
    """Prints SIRT's residual with even angles, with the authors' own angles, and with the motion found."""
    scan = tomoflow.read(path)
    result, _ = unaided(scan, out)
    authors_angles = np.loadtxt(path.with_name("cell_angles.txt"))
    authors_geometry = Geometry.parallel(authors_angles, scan.grid.shape, scan.geometry.detector)
    models = {
        "even angles": (scan, None),
        "the authors'": (Scan(scan.projections, authors_geometry), None),
        "found": (result.scan.replace(scan.projections), result.motion),
    }
    for name, (views, motion) in models.items():
        print(f"SIRT leaves {methods.sirt(views, motion).relative_residual:.4f} with {name}")


def walnut(path: Path, out: Path) -> None:
    """Prints the shift from the first frame to the last, as the first view would see it."""
    result, _ = unaided(tomoflow.read(path), out)
    first_view = Projector(result.scan.geometry[:1])
    before, after = first_view(result.frame([0.0, 1.0]))[:, 0]
    # To first order, the change is the gradient times the shift. That is solved by least squares.
    mean = blurred((before + after) / 2, axes=2, width=2.0)
    change = blurred(before - after, axes=2, width=2.0)
    gradient = torch.stack(torch.gradient(mean)).flatten(1).T
    rows, columns = torch.linalg.lstsq(gradient, change.flatten()).solution.tolist()
    print(f"the first view moves by {rows:.2f} rows and {columns:.2f} columns")


# For each measured scan, the function that runs it and its file in real/.
MEASURED = {
    "cell": (cell, "cell.npz"),
    "gel": (verdict_only, "gel.npz"),
    "needle": (verdict_only, "needle/HAADF.mrc"),
    "tooth": (tooth, "tooth.h5"),
    "walnut": (walnut, "walnut.npz"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds cases/ and real/")
    parser.add_argument("cases", nargs="+", choices=[*SIMULATED, *MEASURED])
    parser.add_argument("--compare", action="store_true", help="also run joint, given the model")
    parser.add_argument("--out", type=Path, default=Path("runs/unaided"), help="for results and pictures")
    flags = parser.parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    for name in flags.cases:
        if name in SIMULATED:
            simulated(name, flags.data / "cases", flags.out / name, flags.compare)
        else:
            run, file = MEASURED[name]
            run(flags.data / "real" / file, flags.out / name)


if __name__ == "__main__":
    main()
