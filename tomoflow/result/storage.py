"""Scans and motions as HDF5 groups. The layout is a promise: see docs/files.md."""

import dataclasses
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import Grid
from tomoflow.data.scan import Scan
from tomoflow.motion import Motion, bases, laws
from tomoflow.runtime import checks

Group = Any  # h5py has no type information.

BASES = {
    kind.__name__: kind
    for kind in (
        bases.Shift,
        bases.Rigid,
        bases.Affine,
        bases.Mesh,
        bases.BSpline,
        bases.Bernstein,
        bases.Dense,
    )
}
# Each law with the attributes that are also its arguments.
LAWS = {
    laws.Linear: ("origin",),
    laws.Spline: ("knots",),
    laws.Steps: ("times",),
    laws.Samples: ("times", "values"),
}
TABULATED_TIMES = 4097
LARGEST_READ = 2**28  # Bytes.


@contextmanager
def opened(path: str | os.PathLike[str], mode: str) -> Iterator[Group]:
    import h5py  # Only those who save or load wait for it.

    if mode == "w":
        with h5py.File(path, mode) as file:
            yield file
        return
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with h5py.File(path, mode) as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"cannot read {path}: it is damaged, or not a tomoflow result ({error})") from error


def write_tensors(group: Group, **tensors: Tensor) -> None:
    for name, tensor in tensors.items():
        group[name] = tensor.numpy(force=True)


def read_tensor(group: Group, name: str) -> Tensor:
    """A large one is mapped, and so takes memory only where it is used."""
    dataset = group[name]
    if dataset.nbytes > LARGEST_READ and (offset := dataset.id.get_offset()) is not None:
        return torch.from_numpy(np.memmap(dataset.file.filename, dataset.dtype, "c", offset, dataset.shape))
    checks.fits(dataset.nbytes, f"{name} of shape {dataset.shape}", "the file may be damaged")
    return torch.from_numpy(np.asarray(dataset[()]))


def write_scan(group: Group, scan: Scan) -> None:
    geometry = scan.geometry
    group.attrs.update(
        dataclasses.asdict(scan.grid), beam=geometry.beam, arc=geometry.arc, notes=json.dumps(scan.notes)
    )
    write_tensors(group, projections=scan.projections, times=scan.times)
    write_tensors(group, emitter=geometry.emitter, centre=geometry.centre, steps=geometry.steps)
    if scan.mask is not None:
        group.create_dataset("mask", data=scan.mask.numpy(force=True), compression="gzip")


def read_scan(group: Group) -> Scan:
    projections, times, emitter, centre, steps = (
        read_tensor(group, name) for name in ("projections", "times", "emitter", "centre", "steps")
    )
    beam, arc = group.attrs["beam"], bool(group.attrs["arc"])
    geometry = Geometry(_read_grid(group), tuple(projections.shape[1:]), beam, emitter, centre, steps, arc)
    mask = read_tensor(group, "mask") if "mask" in group else None
    return Scan(projections, geometry, times, mask=mask, notes=json.loads(group.attrs["notes"]))


def write_motion(group: Group, motion: Motion, times: Tensor) -> None:
    basis: Any = motion.basis
    if type(basis) not in BASES.values():
        raise ValueError(f"a file cannot hold the basis {basis}; save a motion in one of {', '.join(BASES)}")
    group.attrs.update(dataclasses.asdict(motion.grid), conserve_mass=motion.conserve_mass)
    arguments = json.dumps(
        {name: value for name, value in vars(basis).items() if not name.startswith("_")},
        default=lambda values: np.asarray(values).tolist(),
    )
    group.create_group("basis").attrs.update(kind=type(basis).__name__, arguments=arguments)
    law = motion.law if type(motion.law) in LAWS else _tabulated(motion.law, times)
    group.create_group("law").attrs["kind"] = type(law).__name__
    write_tensors(group["law"], **{name: getattr(law, name) for name in LAWS[type(law)]})
    write_tensors(group, coefficients=motion.coefficients)


def read_motion(group: Group) -> Motion:
    arguments = json.loads(group["basis"].attrs["arguments"])
    arguments = {
        name: tuple(value) if isinstance(value, list) else value for name, value in arguments.items()
    }
    basis = BASES[group["basis"].attrs["kind"]](**arguments)
    kind = {law.__name__: law for law in LAWS}[group["law"].attrs["kind"]]
    law = kind(*(read_tensor(group["law"], name) for name in LAWS[kind] if name in group["law"]))
    coefficients, conserve_mass = read_tensor(group, "coefficients"), bool(group.attrs["conserve_mass"])
    return Motion(_read_grid(group), basis, law, coefficients, conserve_mass=conserve_mass)


def _read_grid(group: Group) -> Grid:
    return Grid(group.attrs["shape"].tolist(), group.attrs["voxel_size"].tolist())


def _tabulated(law: laws.Law, times: Tensor) -> laws.Samples:
    """A law that is code, as samples: exact at the scan's times, and fine around and between them."""
    times = times.detach().unique()
    end = float(times[-1] + (times.diff().mean() if len(times) > 1 else 0))
    across = torch.linspace(float(times[0]), end, TABULATED_TIMES, dtype=torch.float64)
    unit = torch.linspace(0, 1, TABULATED_TIMES, dtype=torch.float64)
    try:
        table = torch.cat([times, across, unit]).unique()
        return laws.Samples(table, law(table))
    except ValueError:  # The law is not defined beyond the scan.
        table = torch.cat([times, across[across < times[-1]]]).unique()
        return laws.Samples(table, law(table))
