"""The structs of `ops/cuda/`, each of which is the one argument of a launch."""

import ctypes
from ctypes import Structure, c_bool, c_double, c_float, c_int, c_int64, c_void_p
from functools import cache
from typing import Any

import torch
from torch import Tensor

# Each dtype's name in C++, and its type in ctypes.
REALS = {torch.float32: ("float", c_float), torch.float64: ("double", c_double)}


def _struct(**fields: Any) -> type[Structure]:
    """A C struct with these fields, in this order."""
    return type("Struct", (Structure,), {"_fields_": list(fields.items())})


Parts = _struct(data=c_void_p, item_stride=c_int64, part_stride=c_int64)
Parameters = _struct(rays=Parts, columns=Parts, lattices=Parts)


@cache
def struct(launcher: str, dtype: torch.dtype, ndim: int) -> type[Structure]:
    """The argument of a launcher. It mirrors the C++ struct, which `Program.source` asserts."""
    real: Any = REALS[dtype][1]
    sizes = c_int * ndim
    strides = c_int64 * ndim
    slab = _struct(data=c_void_p, first=c_int, size=sizes, stride=strides)
    tally = _struct(sums=c_void_p, integers=c_void_p, scale=real, stage=c_int)
    if launcher == "Sampler":
        return _struct(
            slab=slab, images=Parts, points=Parts, values=Parts, tally=tally, count=c_int64, items=c_int
        )
    if launcher == "Backprojector":
        return _struct(
            slab=slab,
            nodes=slab,
            projections=Parts,
            matrices=Parts,
            lattices=Parts,
            images=Parts,
            tally=tally,
            voxels=c_int64,
            spacing=real,
            shape=sizes,
            items=c_int,
        )
    lattice = _struct(
        values=c_void_p,
        size=sizes,
        stride=strides,
        nodes=c_int64,
        origin=real * ndim,
        density=real * ndim,
        knot_stride=c_int,
        conserve_mass=c_bool,
    )
    return _struct(
        slab=slab,
        lattice=lattice,
        images=Parts,
        slope_stride=c_int64,
        frames=c_void_p,
        projections=Parts,
        reach=Parts,
        given=Parameters,
        varied=Parameters,
        tally=tally,
        items=c_int,
        views=c_int,
        rows=c_int,
        columns=c_int,
        major=c_int,
    )


def packed(kind: Any, value: Any) -> Any:
    """A struct from a dictionary of its fields. A tensor stands for `Parts`, or else for its address."""
    if isinstance(value, Tensor):
        if kind is not Parts:
            return value.data_ptr()
        item_stride = value.stride(0) if len(value) > 1 else 0  # A single item serves the whole batch.
        return Parts(value.data_ptr(), item_stride, value.stride(1))
    if isinstance(value, dict):
        kinds = dict(kind._fields_)
        return kind(**{name: packed(kinds[name], item) for name, item in value.items() if item is not None})
    return kind(*value) if issubclass(kind, ctypes.Array) else value


def layout(kind: Any, path: str = "") -> list[tuple[str, int, int]]:
    """The name, offset and size of every field, at every depth."""
    found = []
    for name, field in kind._fields_:
        start = getattr(kind, name).offset
        found.append((path + name, start, ctypes.sizeof(field)))
        if issubclass(field, Structure):
            found += [(inner, start + at, size) for inner, at, size in layout(field, f"{path}{name}.")]
    return found
