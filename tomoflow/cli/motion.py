"""The motion that the flags describe."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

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

PLAIN: dict[str, Callable[[], bases.Basis]] = {
    "shift": bases.Shift,
    "rigid": bases.Rigid,
    "affine": bases.Affine,
    "dense": bases.Dense,
}
NODAL = {"mesh": bases.Mesh, "bspline": bases.BSpline, "bernstein": bases.Bernstein}


def described_motion(flags: Namespace, scan: Scan) -> Motion | None:
    if not (flags.basis or flags.nodes or flags.extent or flags.law or flags.conserve_mass):
        return None
    if flags.method not in (None, *FINDING_MOTION):
        raise ValueError(
            f"--method {flags.method} does not look for a motion of your choice; "
            f"use {', '.join(FINDING_MOTION)}"
        )
    default = default_deformation(scan) if flags.method == "elastic" else default_motion(scan)
    if flags.basis in PLAIN and (flags.nodes or flags.extent):
        raise ValueError(
            f"--basis {flags.basis} has no nodes or extent; leave them out, or use {', '.join(NODAL)}"
        )
    if flags.basis in PLAIN:
        basis = PLAIN[flags.basis]()
    else:
        nodes = flags.nodes or default.coefficients.shape[2:]
        nodes, extent = (
            values and (values[0] if len(values) == 1 else tuple(values)) for values in (nodes, flags.extent)
        )
        basis = NODAL[flags.basis or "bspline"](nodes, extent)

    parts = [_law(text.strip(), scan.times) for text in flags.law.split(",")] if flags.law else [default.law]
    law = parts[0] if len(parts) == 1 else laws.Mixed(parts)
    return Motion(scan.grid, basis, law, conserve_mass=flags.conserve_mass)


def _law(text: str, times: Tensor) -> laws.Law:
    kind, _, value = text.partition(":")
    if kind == "samples" and value:
        span(times)  # Refuses a scan of one time.
        return laws.Samples(times.unique(), read_list(Path(value), "signal"))
    if kind == "from" and value:
        if (motion := load(value).motion) is None:
            raise ValueError(f"{value} holds no motion to take a law from; name another result")
        return motion.law
    if (name := Name.parse(text)) is None:
        raise ValueError(f"--law must be {LAWS}, but is {text!r}")
    return name.law(times)
