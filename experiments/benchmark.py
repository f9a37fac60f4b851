"""Times tomoflow beside each installed peer, in one run and on the same work, after checking that they agree.

With --device cuda, it times the CUDA kernels beside the plain-torch reference on that GPU instead.
Each time and each ratio is the median over the turns, followed by the lowest and the highest value.
"""

import argparse
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import tomoflow
from tomoflow import Motion, Result, Warp, backends, methods, metrics
from tomoflow.motion import bases, laws

import fbp_speed
import main_job
import peers
import processes
from timing import Cost, costs, median_and_range, ratios, seconds, timed
from workloads import Workload

# For each beam and image size, the libraries to compare with. The first is the main one.
PEERS = {
    ("parallel", 512): (peers.astra, peers.scikit_image, peers.diffct),
    ("fan", 512): (peers.astra,),
    ("cone", 128): (peers.rtk, peers.mbirjax),
}
LARGER_SIZES = {("parallel", 512): (1024, 2048), ("cone", 128): (256,)}
BATCH = 16
BATCH_SIZES = (("parallel", 256), ("cone", 48))
MAX_TURNS_OF_LARGER_SIZES = 1
MAX_TURNS_OF_WHOLE_JOBS = 3

# The relative differences up to which two outputs count as the same work.
TOLERANCE = 1e-2
IMAGE_GRADIENT_TOLERANCE = 1e-4

COUNTED_SAMPLES = 8  # One register of float32, with AVX2.
QUICK_SIZE_DIVISOR = 4
QUICK_VIEWS = 12
SHEPP_MESH = bases.Mesh(3, extent=380)  # The true basis of shepp_drift.
COMPARISON_COLUMNS = ("Work", "Ours", "Against", "Theirs", "Ratio", "Difference")


def row(*cells: object) -> None:
    """Prints a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    """Starts a Markdown table."""
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def time_ratio(numerator: Cost, denominator: Cost, decimals: int = 1, unit: str = "×") -> str:
    """Formats the median and the range of the ratio of two calls' times."""
    return median_and_range(ratios(numerator.seconds, denominator.seconds), decimals, unit)


def comparison_row(work: str, ours: Cost, against: str, theirs: Cost, difference: float) -> None:
    """Prints a row under `COMPARISON_COLUMNS`."""
    row(work, ours, against, theirs, time_ratio(theirs, ours), f"{difference:.0e}")


def require_agreement(ours: Tensor, theirs: Any, tolerance: float, what: str) -> float:
    """Returns the relative difference of two outputs, and exits unless it is below `tolerance`."""
    difference = metrics.relative_error(ours, theirs)
    if not difference < tolerance:  # Written so that NaN fails too.
        raise SystemExit(f"{what} differs by {difference:.1e}, so the times cannot be compared")
    return difference


def against_peers(flags: argparse.Namespace) -> None:
    """Times the projectors beside those of every installed peer."""
    heading(*COMPARISON_COLUMNS)
    for (beam, size), builders in PEERS.items():
        work = Workload(beam, size)
        installed = []
        for build in builders[:1] if flags.quick else builders:
            try:
                installed.append(build(work.geometry, work.image, work.projections))
            except ModuleNotFoundError as error:
                row(beam, "", f"{error.name} is not installed")
        _compare_with_peers(beam, work, installed, flags.turns)


def _compare_with_peers(beam: str, work: Workload, installed: list[peers.Peer], turns: int) -> None:
    """Checks and times one workload, and prints its rows."""
    ours = work.calls()
    theirs = {}
    differences = {}
    for peer in installed:
        for name, call in peer.calls.items():
            theirs[f"{peer.name} {name}"] = call
            differences[peer.name, name] = _check_against_peer(work, peer, name, ours[name]())
    moving_difference = _check_moving_projector(work)
    cost = costs(ours | theirs, turns)

    for peer in installed:
        for name in ours:
            still_name = name.removeprefix("moving ")
            is_moving = name != still_name
            if still_name not in peer.calls:
                continue
            # No peer has a motion, so our moving calls are set beside the still ones of the first peer.
            if is_moving and peer is not installed[0]:
                continue
            label = peer.name
            if is_moving:
                label += ", still"
            if still_name in peer.one_thread:
                label += ", one thread"
            difference = moving_difference if is_moving else differences[peer.name, name]
            comparison_row(f"{beam} {name}", cost[name], label, cost[f"{peer.name} {still_name}"], difference)

    gradient = cost["motion gradient"]
    forward = cost["moving forward"]
    ratio = time_ratio(gradient, forward, 2, " of the time")
    row(f"{beam} motion gradient", gradient, "our moving forward", forward, ratio, "")


def _check_against_peer(work: Workload, peer: peers.Peer, name: str, ours: Tensor) -> float:
    """Returns the relative difference between our output of the call `name` and the peer's."""
    theirs = torch.tensor(peer.to_our_layout(name, peer.calls[name]()))
    if name != "forward":
        # Images are compared within the sample: libraries end their rays at the faces in different ways.
        inside = work.image > 0
        ours = ours * inside
        theirs = theirs * inside
    return require_agreement(ours, theirs, peer.tolerance, f"{peer.name}'s {name}")


@torch.no_grad()
def _check_moving_projector(work: Workload) -> float:
    """Returns the relative difference of the last view from the still projection of the warped image."""
    last_displacement = work.motion.displacement(work.moving.times[-1])
    last_frame = Warp(work.geometry.grid)(work.image, last_displacement)
    last_view = work.moving(work.image)[-1]
    return require_agreement(last_view, work.still(last_frame)[-1], TOLERANCE, "the moving projector")


def against_grid_sample(flags: argparse.Namespace) -> None:
    """Times a warp and both of its gradients. Each side is given the displacement in the form it takes."""
    size = 128
    work = Workload("cone", size, views=1, device=flags.device)
    grid = work.geometry.grid
    image = work.image.requires_grad_()
    displacement = work.motion.displacement(1.0).detach().requires_grad_()
    warp = Warp(grid)

    # grid_sample takes positions from −1 to 1, with (x, y, z) along the last axis.
    half_side = (size - 1) / 2
    positions = (grid.points().to(displacement) + displacement.detach()) / half_side
    positions = positions.flip(0).movedim(0, -1)[None].contiguous().requires_grad_()
    weights = torch.rand_like(image)

    def ours() -> tuple[Tensor, ...]:
        return torch.autograd.grad(warp(image, displacement), (image, displacement), weights)

    def theirs() -> tuple[Tensor, ...]:
        warped = grid_sample(image[None, None], positions, align_corners=True)[0, 0]
        return torch.autograd.grad(warped, (image, positions), weights)

    by_image, by_displacement = ours()
    their_by_image, their_by_positions = theirs()
    their_by_displacement = their_by_positions[0].movedim(-1, 0).flip(0) / half_side
    require_agreement(
        by_image, their_by_image, IMAGE_GRADIENT_TOLERANCE, "grid_sample's gradient by the image"
    )
    difference = require_agreement(
        by_displacement, their_by_displacement, TOLERANCE, "grid_sample's gradient"
    )

    cost = costs({"ours": ours, "theirs": theirs}, flags.turns)
    heading(*COMPARISON_COLUMNS)
    comparison_row(f"{size}³ warp and backward", cost["ours"], "grid_sample", cost["theirs"], difference)


def batches(flags: argparse.Namespace) -> None:
    """Times a batch of images that share their rays, beside as many calls on one."""
    heading("Work", f"A batch of {BATCH}", "One by one", "Ratio")
    for beam, size in BATCH_SIZES:
        work = Workload(beam, size)
        images = work.image.expand(BATCH, *work.image.shape).contiguous()
        for name, projector in (("still", work.still), ("moving", work.moving)):
            there_and_back = torch.no_grad()(lambda f, A=projector: A.T(A(f)))
            calls: dict[str, Callable[[], Any]] = {
                "together": partial(there_and_back, images),
                "singly": partial(lambda call, items: list(map(call, items)), there_and_back, images),
            }
            cost = costs(calls, flags.turns)
            ratio = time_ratio(cost["singly"], cost["together"])
            row(f"{beam} {size}, {name}, forward and transpose", cost["together"], cost["singly"], ratio)


def threads(flags: argparse.Namespace) -> None:
    """Times every call on one thread and on two."""

    def on_threads(count: int, call: Callable[[], Tensor]) -> None:
        torch.set_num_threads(count)
        call()

    heading("Work", "One thread", "Two threads", "Ratio", f"One thread, for {COUNTED_SAMPLES} samples")
    original_count = torch.get_num_threads()
    for beam, size in LARGER_SIZES:
        work = Workload(beam, size)
        for name, call in work.calls().items():
            cost = costs(
                {"one": partial(on_threads, 1, call), "two": partial(on_threads, 2, call)}, flags.turns
            )
            registers = work.samples_inside(name) / COUNTED_SAMPLES
            nanoseconds = [1e9 * turn / registers for turn in cost["one"].seconds]
            speed_up = time_ratio(cost["one"], cost["two"], 2)
            row(f"{beam} {name}", cost["one"], cost["two"], speed_up, median_and_range(nanoseconds, 1, " ns"))
    torch.set_num_threads(original_count)


def overhead(flags: argparse.Namespace) -> None:
    """Times calls on a tiny image with one view, where next to none of the time is the kernel's."""
    size = 32
    work = Workload("parallel", size, views=1, device=flags.device)
    warp = Warp(work.geometry.grid)
    displacement = torch.rand(2, size, size, device=flags.device)
    calls = work.calls()
    del calls["motion gradient"]
    calls["warp"] = lambda: warp(work.image, displacement)
    heading(f"A call on {size}²", "Time")
    for name, cost in costs(calls, flags.turns).items():
        microseconds = [1e6 * turn for turn in cost.seconds]
        row(name, median_and_range(microseconds, 0, " µs"))


def sizes(flags: argparse.Namespace) -> None:
    """Measures how the time per sample changes with the size of the image."""
    heading("Work", "Small", "Larger: time per sample over the small case's")
    turns = min(flags.turns, MAX_TURNS_OF_LARGER_SIZES)
    for (beam, small), larger in LARGER_SIZES.items():
        works = {size: Workload(beam, size) for size in (small, *larger)}
        calls = {size: work.calls() for size, work in works.items()}
        for name in calls[small]:
            cost = costs({str(size): calls[size][name] for size in works}, turns)
            nanoseconds = {}  # Per sample, in each turn.
            for size, work in works.items():
                nanoseconds[size] = [1e9 * turn / work.samples for turn in cost[str(size)].seconds]
            growths = []
            for size in larger:
                growth = median_and_range(ratios(nanoseconds[size], nanoseconds[small]), 2)
                growths.append(f"{size}: {growth} in {cost[str(size)]}")
            baseline = median_and_range(nanoseconds[small], 2, " ns")
            row(f"{beam} {name}", f"{small}: {baseline}", "; ".join(growths))


def whole_methods(flags: argparse.Namespace) -> None:
    """Times two reconstructions, also in units of ASTRA's forward projection of 512² into 300 views."""
    work = Workload("parallel", 512)
    astra_forward = peers.astra(work.geometry, work.image, work.projections).calls["forward"]
    astra_seconds = costs({"forward": astra_forward}, flags.turns)["forward"].seconds
    heading("Work", "Time", f"In ASTRA's projections of {median_and_range(astra_seconds, 2, ' s')}", "Error")

    def in_turns_with_astra(solve: Callable[[], Result]) -> tuple[Result, list[str]]:
        """Returns the last result, and the table's cells for the time and for its ratio to ASTRA's."""
        ours = []
        theirs = []
        for _ in range(min(flags.turns, MAX_TURNS_OF_WHOLE_JOBS)):
            theirs.append(seconds(astra_forward))
            result, elapsed = timed(solve)
            ours.append(elapsed)
        return result, [median_and_range(ours, 1, " s"), median_and_range(ratios(ours, theirs), 1)]

    cases = flags.data / "cases"
    shepp = tomoflow.read(cases / "shepp_drift.npz")
    pinball = tomoflow.read(cases / "pinball_random.npz")

    mesh = Motion(shepp.grid, SHEPP_MESH, laws.Linear())
    result, cells = in_turns_with_astra(partial(methods.joint, shepp, mesh))
    with np.load(cases / "shepp_drift.truth.npz") as truth:
        true_motion = mesh.with_coefficients(torch.from_numpy(truth["modes"]))
        nodal_error = metrics.nodal_error(result.motion or mesh, true_motion)
        error = metrics.relative_error(result.image, truth["frames"][0])
    row("joint on shepp_drift", *cells, f"{error:.3f}; nodal {nodal_error:.2f} px")

    result, cells = in_turns_with_astra(partial(methods.optical_flow, pinball))
    with np.load(cases / "pinball_random.truth.npz") as truth:
        error = metrics.relative_error(result.frame(truth["frame_times"]), truth["frames"])
    row("optical_flow on pinball_random", *cells, f"{error:.3f}")


def against_reference(flags: argparse.Namespace) -> None:
    """Times the kernels beside the plain-torch reference backend, on the same device."""

    def on_reference(call: Callable[[], Any]) -> Any:
        with backends.use("reference"):
            return call()

    heading("Work", "Kernels", "Reference", "Ratio", "Difference")
    for beam, size in PEERS:
        if flags.quick:
            work = Workload(beam, size // QUICK_SIZE_DIVISOR, QUICK_VIEWS, flags.device)
        else:
            work = Workload(beam, size, device=flags.device)
        kernel_calls = work.calls()
        reference_calls = on_reference(work.calls)
        for name, kernel in kernel_calls.items():
            reference = partial(on_reference, reference_calls[name])
            difference = require_agreement(kernel(), reference(), TOLERANCE, f"the {beam} {name}")
            cost = costs({"kernel": kernel, "reference": reference}, flags.turns)
            ratio = time_ratio(cost["reference"], cost["kernel"])
            row(f"{beam} {name}", cost["kernel"], cost["reference"], ratio, f"{difference:.0e}")


def backprojections(flags: argparse.Namespace) -> None:
    heading(*fbp_speed.HEADER)
    for cells in fbp_speed.rows(flags.turns):
        row(*cells)


def main_jobs(flags: argparse.Namespace) -> None:
    heading(*main_job.HEADER)
    for cells in main_job.rows(flags.data, min(flags.turns, MAX_TURNS_OF_WHOLE_JOBS)):
        row(*cells)


def in_processes(flags: argparse.Namespace) -> None:
    processes.print_tables(min(flags.turns, MAX_TURNS_OF_WHOLE_JOBS))


PARTS = {
    "peers": against_peers,
    "warp": against_grid_sample,
    "batches": batches,
    "threads": threads,
    "overhead": overhead,
    "sizes": sizes,
    "fbp": backprojections,
    "processes": in_processes,
    "methods": whole_methods,
    "main": main_jobs,
    "reference": against_reference,
}


def default_parts(flags: argparse.Namespace) -> list[str]:
    """Returns the parts that suit the device and the data at hand."""
    if flags.device != "cpu":
        return ["reference", "warp", "overhead"]
    parts = ["peers", "warp", "batches", "threads", "overhead", "sizes", "fbp", "processes"]
    if flags.data:
        parts += ["methods", "main"]
    return parts


def print_machine(device: str) -> None:
    """Prints the hardware and the software that the times are of."""
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    lanes = os.environ.get("TOMOFLOW_BACKEND") or backends.available()[0]
    print(f"{processor}, {lanes} lanes, {torch.get_num_threads()} threads, torch {torch.__version__}")
    if device.startswith("cuda"):
        print(torch.cuda.get_device_name(device))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="default: all that suit the device")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--data", type=Path, help="holds cases/, rough/ and real/, on which whole methods are timed"
    )
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument(
        "--quick", action="store_true", help="one peer each, and a small case for the reference"
    )
    flags = parser.parse_args()
    parts = flags.parts or default_parts(flags)
    if {"methods", "main"} & set(parts) and not flags.data:
        parser.error("the parts methods and main need --data")
    print_machine(flags.device)
    for part in parts:
        print(f"\n{part} took {seconds(PARTS[part], flags):.0f} s", flush=True)


if __name__ == "__main__":
    main()
