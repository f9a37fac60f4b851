"""The motion that the flags describe."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from tomoflow.cli.arguments import LAWS
from tomoflow.data.scan import Scan
from tomoflow.io.lists import read_list
from tomoflow.methods.matching.elastic import default_deformation
from tomoflow.methods.motion_art.joint import default_motion
from tomoflow.motion import Motion, bases, laws
from tomoflow.motion.named import Name, span
from tomoflow.result import load
from tomoflow.runtime.catalogue import FINDING_MOTION

BASES_WITHOUT_NODES: dict[str, Callable[[], bases.Basis]] = {
    "shift": bases.Shift,
    "rigid": bases.Rigid,
    "affine": bases.Affine,
    "dense": bases.Dense,
}
BASES_WITH_NODES = {"mesh": bases.Mesh, "bspline": bases.BSpline, "bernstein": bases.Bernstein}


def describes_motion(flags: Namespace) -> bool:
    """Whether any flag says what motion to look for."""
    return bool(flags.basis or flags.nodes or flags.extent or flags.law or flags.conserve_mass)


def described_motion(flags: Namespace, scan: Scan) -> Motion | None:
    """The motion to look for, or None if no flag describes one. The method's default fills any gaps."""
    if not describes_motion(flags):
        return None
    if flags.method not in (None, *FINDING_MOTION):
        raise ValueError(
            f"--method {flags.method} does not look for a motion of your choice; "
            f"use {', '.join(FINDING_MOTION)}"
        )
    default = default_deformation(scan) if flags.method == "elastic" else default_motion(scan)
    basis = _basis(flags, default)
    law = _mixed_law(flags.law, scan.times) if flags.law else default.law
    return Motion(scan.grid, basis, law, conserve_mass=flags.conserve_mass)


def _basis(flags: Namespace, default: Motion) -> bases.Basis:
    if flags.basis in BASES_WITHOUT_NODES:
        if flags.nodes or flags.extent:
            raise ValueError(
                f"--basis {flags.basis} has no nodes or extent; "
                f"leave them out, or use {', '.join(BASES_WITH_NODES)}"
            )
        return BASES_WITHOUT_NODES[flags.basis]()
    nodes = _one_or_per_axis(flags.nodes or default.coefficients.shape[2:])
    extent = _one_or_per_axis(flags.extent)
    return BASES_WITH_NODES[flags.basis or "bspline"](nodes, extent)


def _one_or_per_axis(values: Any) -> Any:
    """A list of one as its number, which then holds for all axes, and a longer one as a tuple."""
    if not values:
        return values
    return values[0] if len(values) == 1 else tuple(values)


def _mixed_law(text: str, times: Tensor) -> laws.Law:
    """The law of one name, or of several that are joined by commas."""
    parts = [_law(name.strip(), times) for name in text.split(",")]
    return parts[0] if len(parts) == 1 else laws.Mixed(parts)


def _law(text: str, times: Tensor) -> laws.Law:
    kind, _, value = text.partition(":")
    if kind == "samples" and value:
        span(times)  # Refuses a scan of one time.
        return laws.Samples(times.unique(), read_list(Path(value), "signal"))
    if kind == "from" and value:
        motion = load(value).motion
        if motion is None:
            raise ValueError(f"{value} holds no motion to take a law from; name another result")
        return motion.law
    name = Name.parse(text)
    if name is None:
        raise ValueError(f"--law must be {LAWS}, but is {text!r}")
    return name.law(times)
