"""Times `reconstruct` with no hints, beside what a peer takes to ignore the motion, and on a busy machine."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

import tomoflow
from tomoflow import Scan

import peers
from timing import median_and_range, ratios, seconds

Row = tuple[str, ...]

HEADER = ("Work", "Time", "Compared with", "Its time", "Ratio")
LONG = 40  # Seconds. A job that takes longer is timed once.
TIMED_SAMPLES = 4e8  # ASTRA's iterations all take the same time, so only this many samples' worth are run.


def rows(data: Path, turns: int) -> Iterator[Row]:
    """Yields the rows under `HEADER`. `data` holds rough/, cases/ and real/."""
    for name, iterations in (("rough/creep", 100), ("rough/creep_fine", 25)):
        scan = tomoflow.read(data / f"{name}.npz")
        yield _row(name, scan, f"{iterations} of ASTRA's SIRT", _sirt_timer(scan, iterations), turns)
    for name in ("cases/foam_squeeze", "real/walnut"):
        scan = tomoflow.read(data / f"{name}.npz")
        fdk = peers.rtk(scan.geometry, torch.zeros(scan.grid.shape), scan.projections).calls["FDK"]
        peers.rtk(scan.geometry[:2], torch.zeros(8, 8, 8), scan.projections[:2]).calls["FDK"]()  # Loads ITK.
        yield _row(name, scan, "RTK's FDK", partial(seconds, fdk), turns)
    yield _busy_row(data / "rough/creep.npz", turns)


def _row(name: str, scan: Scan, peer: str, time_peer: Callable[[], float], turns: int) -> Row:
    ours = []
    theirs = []
    for _ in range(turns):
        theirs.append(time_peer())
        ours.append(seconds(tomoflow.reconstruct, scan))
        if ours[-1] > LONG:
            break
    return _formatted(f"`reconstruct` on {name}", ours, peer, theirs)


def _sirt_timer(scan: Scan, iterations: int) -> Callable[[], float]:
    """Returns a function that gives the seconds of so many iterations, without their set-up."""
    iterate = peers.astra_sirt(scan.geometry, scan.projections)
    count = max(round(TIMED_SAMPLES / (scan.projections.numel() * max(scan.grid.shape))), 1)

    def time_iterations() -> float:
        with_set_up = seconds(iterate, 1)  # Each run works out the weights anew, and iterates at least once.
        return (seconds(iterate, 1 + count) - with_set_up) * iterations / count

    return time_iterations


def _busy_row(scan_file: Path, turns: int) -> Row:
    """Each command takes all the cores for its own."""

    def run(count: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "tomoflow", "reconstruct", str(scan_file), "--quiet", "--out"]
            outs = [f"{folder}/{number}.h5" for number in range(count)]
            jobs = [subprocess.Popen([*command, out], stdout=subprocess.DEVNULL) for out in outs]
            if any(job.wait() for job in jobs):
                raise SystemExit("the command failed")

    times = [(seconds(run, 2), seconds(run, 1)) for _ in range(turns)]
    together, alone = map(list, zip(*times, strict=True))
    return _formatted(f"Two commands at once, on {scan_file.stem}", together, "one alone", alone)


def _formatted(work: str, ours: list[float], other: str, theirs: list[float]) -> Row:
    ratio = median_and_range(ratios(ours, theirs), 2)
    return work, median_and_range(ours, 1, " s"), other, median_and_range(theirs, 1, " s"), ratio
