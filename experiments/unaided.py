"""Runs `reconstruct` with no hints on the stored cases and on measured scans."""

import argparse
import math
import time
from collections.abc import Callable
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

SIMULATED = ("shepp_drift", "checker_pulse", "foam_squeeze")
DRIFT = 12  # Pixels.


def timed(solve: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return solve(), time.perf_counter() - start


def unaided(scan: Scan, out: Path) -> tuple[Result, float]:
    result, seconds = timed(lambda: tomoflow.reconstruct(scan))
    result.save(out.with_suffix(".h5"))
    report.draw(result, out.with_suffix(".png"), scan=scan)
    print(f"{out.name}, {seconds:.0f} s\n{result.verdict}", flush=True)
    return result, seconds


def simulated(name: str, folder: Path, out: Path, compare: bool) -> None:
    """Beside `joint` with the true basis and laws, or for the foam its default B-spline."""
    scan = tomoflow.read(folder / f"{name}.npz")
    truth = np.load(folder / f"{name}.truth.npz")

    def error(result: Result) -> float:
        pairs = zip(truth["frame_times"][-3:], truth["frames"][-3:], strict=True)
        return sum(relative_error(result.frame(moment), frame) for moment, frame in pairs) / 3

    result, seconds = unaided(scan, out)
    print(f"mean frame error {error(result):.4f}", flush=True)
    if compare:
        true = CASES[name]()[0].motion if name in CASES else None
        told, its = timed(lambda: methods.joint(scan, true and true.with_coefficients(0 * true.coefficients)))
        print(
            f"joint: {error(told):.4f} in {its:.0f} s; "
            f"ratios {error(result) / error(told):.2f} and {seconds / its:.1f}"
        )


def shifted(values: Tensor, shifts: Tensor, axis: int) -> Tensor:
    phases = -2j * math.pi * torch.fft.fftfreq(values.shape[axis]).view(-1, *[1] * (-1 - axis)) * shifts
    return torch.fft.ifft(torch.fft.fft(values, dim=axis) * phases.exp(), dim=axis).real


def tooth(path: Path, out: Path) -> None:
    """A drift along a parabola is added along the rows. The slices are compared at their best shift."""
    scan = tomoflow.read(path)
    drift = DRIFT * scan.times.float() ** 2
    wide = pad(scan.projections, (4 * DRIFT,) * 2, "replicate")
    moved = shifted(wide, drift[:, None, None], -1)[..., 4 * DRIFT : -4 * DRIFT]
    results = unaided(Scan(moved, scan.geometry), out)[0], unaided(scan, out.with_name("still_tooth"))[0]
    found, undisturbed = (blurred(result.image[0], 2, 1.0) for result in results)

    peak = torch.fft.ifft2(torch.fft.fft2(undisturbed) * torch.fft.fft2(found).conj()).real.argmax()
    shift = torch.stack(torch.unravel_index(peak, found.shape)).float().requires_grad_()
    optimiser = torch.optim.Adam([shift], 0.05)
    for _ in range(60):
        optimiser.zero_grad()
        # Whole turns of phase do not matter, but a fraction of a pixel must count from the nearer side.
        y, x = (shift + len(found) / 2) % len(found) - len(found) / 2
        error = (shifted(shifted(found, x, -1), y, -2) - undisturbed).norm() / undisturbed.norm()
        error.backward()
        optimiser.step()
    print(f"the slice differs from the undisturbed one by {error.item():.2%}")


def described(path: Path, out: Path) -> None:
    unaided(tomoflow.read(path), out)


def cell(path: Path, out: Path) -> None:
    """By the residual of SIRT on the measured projections, beside that with the authors' own angles."""
    scan = tomoflow.read(path)
    result = unaided(scan, out)[0]
    listed = np.loadtxt(path.with_name("cell_angles.txt"))
    authors = Scan(scan.projections, Geometry.parallel(listed, scan.grid.shape, scan.geometry.detector))
    rivals = {
        "even angles": (scan, None),
        "the authors'": (authors, None),
        "found": (result.scan.but(scan.projections), result.motion),
    }
    for name, (views, motion) in rivals.items():
        print(f"SIRT leaves {methods.sirt(views, motion).relative_residual:.4f} with {name}")


def walnut(path: Path, out: Path) -> None:
    """The shift from the first frame to the last, as the first view would see it."""
    result = unaided(tomoflow.read(path), out)[0]
    first, last = Projector(result.scan.geometry[:1])(result.frame([0.0, 1.0]))[:, 0]
    slopes = torch.stack(torch.gradient(blurred((first + last) / 2, 2, 2.0))).flatten(1).T
    rows, columns = torch.linalg.lstsq(slopes, blurred(first - last, 2, 2.0).flatten()).solution.tolist()
    print(f"the first view moves by {rows:.2f} rows and {columns:.2f} columns")


MEASURED = {
    "cell": (cell, "cell.npz"),
    "gel": (described, "gel.npz"),
    "needle": (described, "needle/HAADF.mrc"),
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
            judge, file = MEASURED[name]
            judge(flags.data / "real" / file, flags.out / name)


if __name__ == "__main__":
    main()
