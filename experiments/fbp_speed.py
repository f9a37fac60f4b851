"""Times filtered backprojection: in parallel beam against gridding by finufft, and warped against still.

python experiments/fbp_speed.py
"""

import argparse
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tomoflow import Geometry, Scan, methods
from tomoflow.metrics import relative_error
from tomoflow.operators.filters import ramp_response
from tomoflow.phantoms import Ellipsoids

from timing import Cost, costs, median_and_range, ratios
from workloads import Workload

Row = tuple[str, ...]

HEADER = ("Work", "Time", "Compared with", "Its time", "Ratio", "Check")
PARALLEL_SIZES = ((512, 400), (2048, 1600))  # The voxels along a side, and the views.
WARPED_SIZES = (("fan", 512), ("cone", 128))
HEAD_SIZE = 0.95  # As a share of the side.

# finufft's fastest settings at this accuracy. With a tolerance of 0.1, the error in flat regions doubles.
FINUFFT_TOLERANCE = 1e-2
FINUFFT_OVERSAMPLING = 1.25
FFTW_MEASURE = 0  # FFTW tries several algorithms when it plans.


def rows(turns: int) -> Iterator[Row]:
    """Yields the rows under `HEADER`. Each ratio is the first time over the second, turn by turn."""
    for size, views in PARALLEL_SIZES:
        yield parallel_row(size, views, turns)
    for beam, size in WARPED_SIZES:
        yield warped_row(beam, size, turns)


def parallel_row(size: int, views: int, turns: int) -> Row:
    """Times all of `methods.fbp` against `finufft_fbp`, on exact projections of a head."""
    angles = torch.arange(views, dtype=torch.float64) * math.pi / views
    geometry = Geometry.parallel(angles, (size, size), size)
    head = Ellipsoids.head(HEAD_SIZE * size)
    scan = head.scan(geometry)
    theirs = finufft_fbp(scan)
    cost = costs({"ours": lambda: methods.fbp(scan), "theirs": theirs}, turns)

    truth = head.frame(geometry.grid)
    our_error = relative_error(methods.fbp(scan).image, truth)
    their_error = relative_error(theirs(), truth)
    check = f"errors from the truth {our_error:.4f} and {their_error:.4f}"
    return _row(f"Parallel FBP, {size}² × {views}", cost["ours"], "finufft", cost["theirs"], check)


@torch.no_grad()
def warped_row(beam: str, size: int, turns: int) -> Row:
    """Times `methods.fbp` through a B-spline, with its set-up, against the same call without a motion."""
    work = Workload(beam, size)
    scan = Scan(work.moving(work.image), work.geometry)
    calls = {"warped": lambda: methods.fbp(scan, work.motion), "still": lambda: methods.fbp(scan)}
    cost = costs(calls, turns)
    warped_error, still_error = (relative_error(call().image, work.image) for call in calls.values())
    check = f"errors from the truth {warped_error:.4f} and {still_error:.4f}"
    power = "³" if beam == "cone" else "²"
    name = f"Warped FBP, {beam} {size}{power} × {work.geometry.views}"
    return _row(name, cost["warped"], "still FBP", cost["still"], check)


def finufft_fbp(scan: Scan) -> Callable[[], Tensor]:
    """Returns an FBP by finufft in float32, for an even square grid, unit pixels and half a turn.

    As in gridrec, rows are padded to twice their length, and only the positive frequencies are spread. The
    filter, the phases, the samples' positions and finufft's plan are made here, and so are not timed.
    """
    import finufft

    views, columns = scan.projections.shape
    period = 2 * columns
    frequencies = torch.fft.rfftfreq(period, dtype=torch.float64)
    response = ramp_response(period, "ram-lak") * frequencies.sinc().square() * 2 * math.pi / (views * period)
    response[[0, -1]] /= 2
    along_y = -scan.geometry.angles.sin()[:, None]
    along_x = scan.geometry.angles.cos()[:, None]
    origin = (columns - 1 + along_y + along_x) / 2  # The column under finufft's central voxel.
    factors = (response * torch.exp(2j * math.pi * frequencies * origin)).to(torch.complex64)
    positions = [
        (2 * math.pi * frequencies * along).float().flatten().numpy() for along in (along_y, along_x)
    ]
    plan = finufft.Plan(
        1,
        scan.grid.shape,
        eps=FINUFFT_TOLERANCE,
        dtype="complex64",
        upsampfac=FINUFFT_OVERSAMPLING,
        fftw=FFTW_MEASURE,
        nthreads=torch.get_num_threads(),
    )

    def reconstruct() -> Tensor:
        spectra = torch.fft.rfft(scan.projections, period).mul_(factors)
        plan.setpts(*positions)
        return torch.from_numpy(plan.execute(spectra.flatten().numpy()).real.copy())

    return reconstruct


def _row(work: str, cost: Cost, other: str, other_cost: Cost, check: str) -> Row:
    ratio = median_and_range(ratios(cost.seconds, other_cost.seconds), decimals=2)
    return work, str(cost), other, str(other_cost), ratio, check


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5, help="how often each call is timed")
    turns = parser.parse_args().turns
    print("|", " | ".join(HEADER), "|")
    print("|" + "---|" * len(HEADER))
    for row in rows(turns):
        print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
