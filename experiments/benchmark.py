"""Times tomoflow beside each installed peer, in one run and on the same work, after checking that they agree.

With --device cuda, it times the CUDA kernels beside the plain-torch reference on that GPU instead.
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
from tomoflow import Motion, Warp, backends, methods, metrics
from tomoflow.motion import bases, laws

import peers
from timing import costs, seconds
from workloads import Workload

RACES = {
    ("parallel", 512): (peers.astra, peers.scikit_image, peers.diffct),
    ("fan", 512): (peers.astra,),
    ("cone", 128): (peers.rtk, peers.mbirjax),
}
LARGE = {("parallel", 512): (1024, 2048), ("cone", 128): (256,)}


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def require_agreement(ours: Tensor, theirs: Any, tolerance: float, what: str) -> float:
    if not (difference := metrics.relative_error(ours, theirs)) < tolerance:
        raise SystemExit(f"{what} differs by {difference:.1e}, so the times cannot be compared")
    return difference


def against_peers(flags: argparse.Namespace) -> None:
    heading("Work", "Ours", "Against", "Theirs", "Ratio", "Difference")
    for (beam, size), makers in RACES.items():
        work = Workload(beam, size)
        ours = work.calls()
        rivals = []
        for make in makers[: 1 if flags.quick else None]:
            try:
                rivals.append(make(work.geometry, work.image, work.projections))
            except ModuleNotFoundError as error:
                row(beam, "", f"{error.name} is not installed")
        differences = {
            (peer.name, name): _difference(work, peer, name, ours[name]())
            for peer in rivals
            for name in peer.calls
        }
        bent = _through_the_motion(work)
        theirs = {f"{peer.name} {name}": call for peer in rivals for name, call in peer.calls.items()}
        cost = costs(ours | theirs, flags.turns)
        for peer in rivals:
            for name in ours:
                if (still := name.removeprefix("moving ")) in peer.calls and (
                    still == name or peer is rivals[0]
                ):
                    label = (
                        peer.name + ", still" * (still != name) + ", one thread" * (still in peer.one_thread)
                    )
                    other = cost[f"{peer.name} {still}"]
                    difference = differences.get((peer.name, name), bent)
                    row(
                        f"{beam} {name}",
                        cost[name],
                        label,
                        other,
                        f"{other.over(cost[name]):.1f}×",
                        f"{difference:.0e}",
                    )
        gradient = cost["motion gradient"]
        forward = cost["moving forward"]
        row(
            f"{beam} motion gradient",
            gradient,
            "our moving forward",
            forward,
            f"{gradient.over(forward):.2f} of the time",
            "",
        )


def _difference(work: Workload, peer: peers.Peer, name: str, ours: Tensor) -> float:
    """Images are compared within the sample: libraries end their rays at the faces in different ways."""
    inside = ours.new_ones(()) if name == "forward" else work.image > 0
    theirs = torch.tensor(peer.ours(name, peer.calls[name]()))
    return require_agreement(ours * inside, theirs * inside, peer.tolerance, f"{peer.name}'s {name}")


@torch.no_grad()
def _through_the_motion(work: Workload) -> float:
    """No peer has a motion. The last view must be the still projection of the warped image."""
    frame = Warp(work.geometry.grid)(work.image, work.motion.displacement(work.moving.times[-1]))
    return require_agreement(work.moving(work.image)[-1], work.still(frame)[-1], 0.01, "the moving projector")


def warp(flags: argparse.Namespace) -> None:
    """Each is given the displacement in the form that it takes, and returns both gradients."""
    work = Workload("cone", 128, 1, flags.device)
    grid = work.geometry.grid
    image = work.image.requires_grad_()
    u = work.motion.displacement(1.0).detach().requires_grad_()
    W = Warp(grid)
    points = (
        ((grid.points().to(u) + u.detach()) / 63.5).flip(0).movedim(0, -1)[None].contiguous().requires_grad_()
    )
    weights = torch.rand_like(image)

    def ours() -> tuple[Tensor, ...]:
        return torch.autograd.grad(W(image, u), (image, u), weights)

    def theirs() -> tuple[Tensor, ...]:
        warped = grid_sample(image[None, None], points, align_corners=True)[0, 0]
        return torch.autograd.grad(warped, (image, points), weights)

    (by_image, by_u) = ours()
    (also_by_image, by_points) = theirs()
    require_agreement(by_image, also_by_image, 1e-4, "grid_sample's gradient by the image")
    difference = require_agreement(
        by_u, by_points[0].movedim(-1, 0).flip(0) / 63.5, 1e-2, "grid_sample's gradient"
    )
    cost = costs({"ours": ours, "theirs": theirs}, flags.turns)
    heading("Work", "Ours", "Against", "Theirs", "Ratio", "Difference")
    row(
        "128³ warp and backward",
        cost["ours"],
        "grid_sample",
        cost["theirs"],
        f"{cost['theirs'].over(cost['ours']):.1f}×",
        f"{difference:.0e}",
    )


def threads(flags: argparse.Namespace) -> None:
    def on(count: int, call: Callable[[], Tensor]) -> None:
        torch.set_num_threads(count)
        call()

    heading("Work", "One thread", "Two threads", "Ratio", "One thread, for 16 samples")
    before = torch.get_num_threads()
    for beam, size in LARGE:
        work = Workload(beam, size)
        for name, call in work.calls().items():
            one, two = costs({str(count): partial(on, count, call) for count in (1, 2)}, flags.turns).values()
            row(
                f"{beam} {name}",
                one,
                two,
                f"{one.over(two):.2f}×",
                f"{16e9 * min(one.turns) / work.hits(name):.1f} ns",
            )
    torch.set_num_threads(before)


def overhead(flags: argparse.Namespace) -> None:
    """With one view, so that next to none of the time is the kernel's."""
    work = Workload("parallel", 32, 1, flags.device)
    W = Warp(work.geometry.grid)
    u = torch.rand(2, 32, 32, device=flags.device)
    calls = {name: call for name, call in work.calls().items() if "gradient" not in name}
    heading("A call on 32²", "Time")
    for name, cost in costs(calls | {"warp": lambda: W(work.image, u)}, flags.turns).items():
        row(name, f"{1e6 * cost.seconds:.0f} µs")


def sizes(flags: argparse.Namespace) -> None:
    heading("Work", "Small", "Larger: time per sample over the small case's")
    for (beam, small), larger in LARGE.items():
        works = {size: Workload(beam, size) for size in (small, *larger)}
        calls = {size: work.calls() for size, work in works.items()}
        for name in calls[small]:
            base, *others = costs(
                {str(size): calls[size][name] for size in works}, min(flags.turns, 3)
            ).values()
            ratios = [
                f"{size}: {cost.over(base) * works[small].samples / works[size].samples:.2f} ({cost})"
                for size, cost in zip(larger, others, strict=True)
            ]
            row(
                f"{beam} {name}",
                f"{small}: {1e9 * base.seconds / works[small].samples:.2f} ns",
                "; ".join(ratios),
            )


def whole_methods(flags: argparse.Namespace) -> None:
    """In units of ASTRA's forward projection of 512² into 300 views."""
    work = Workload("parallel", 512)
    cases = flags.data / "cases"
    unit = costs(peers.astra(work.geometry, work.image, work.projections).calls, flags.turns)[
        "forward"
    ].seconds
    heading("Work", "Time", f"In ASTRA's projections of {unit:.2f} s", "Error")
    shepp, pinball = (tomoflow.read(cases / f"{name}.npz") for name in ("shepp_drift", "pinball_random"))
    mesh = Motion(shepp.grid, bases.Mesh(3, extent=380), laws.Linear())
    results = []

    time = seconds(lambda: results.append(methods.joint(shepp, mesh)))
    with np.load(cases / "shepp_drift.truth.npz") as truth:
        nodal = metrics.nodal_error(
            results[-1].motion or mesh, mesh.with_coefficients(torch.from_numpy(truth["modes"]))
        )
        error = metrics.relative_error(results[-1].image, truth["frames"][0])
    row("joint on shepp_drift", f"{time:.1f} s", f"{time / unit:.1f}", f"{error:.3f}; nodal {nodal:.2f} px")

    time = seconds(lambda: results.append(methods.optical_flow(pinball)))
    with np.load(cases / "pinball_random.truth.npz") as truth:
        error = metrics.relative_error(results[-1].frame(truth["frame_times"]), truth["frames"])
    row("optical_flow on pinball_random", f"{time:.1f} s", f"{time / unit:.1f}", f"{error:.3f}")


def against_reference(flags: argparse.Namespace) -> None:
    def plainly(make: Callable[[], Any]) -> Any:
        with backends.use("reference"):
            return make()

    heading("Work", "Kernels", "Reference", "Ratio", "Difference")
    for beam, size in RACES:
        work = Workload(beam, size // 4 if flags.quick else size, 12 if flags.quick else None, flags.device)
        for (name, call), plain in zip(work.calls().items(), plainly(work.calls).values(), strict=True):
            difference = require_agreement(call(), plainly(plain), 1e-2, f"the {beam} {name}")
            ours, theirs = costs({"ours": call, "theirs": partial(plainly, plain)}, flags.turns).values()
            row(f"{beam} {name}", ours, theirs, f"{theirs.over(ours):.1f}×", f"{difference:.0e}")


PARTS = {
    "peers": against_peers,
    "warp": warp,
    "threads": threads,
    "overhead": overhead,
    "sizes": sizes,
    "methods": whole_methods,
    "reference": against_reference,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="default: all that suit the device")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, help="holds cases/, on which whole methods are timed")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument(
        "--quick", action="store_true", help="one peer each, and a small case for the reference"
    )
    flags = parser.parse_args()
    on_cpu = ["peers", "warp", "threads", "overhead", "sizes", *["methods"] * bool(flags.data)]
    parts = flags.parts or (on_cpu if flags.device == "cpu" else ["reference", "warp", "overhead"])
    if "methods" in parts and not flags.data:
        parser.error("the methods need --data")
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    lanes = os.environ.get("TOMOFLOW_BACKEND") or backends.available()[0]
    print(f"{processor}, {lanes} lanes, {torch.get_num_threads()} threads, torch {torch.__version__}")
    if flags.device.startswith("cuda"):
        print(torch.cuda.get_device_name(flags.device))
    for part in parts:
        PARTS[part](flags)


if __name__ == "__main__":
    main()
