"""The forms in which a motion reaches the projector. All lengths are in the user's unit."""

from typing import NamedTuple

from torch import Tensor


class Matrices(NamedTuple):
    """At view v the displacement is `matrices[..., v, :, :] @ (x, 1)`."""

    matrices: Tensor
    """(..., view, component, ndim + 1)"""
    conserve_mass: bool = False


class Lattice(NamedTuple):
    """At view v the displacement is Σ_k weights[v, k] · fields[k], multilinear between centred nodes."""

    fields: Tensor
    """(..., law, component, *nodes)"""
    weights: Tensor
    """(view, law)"""
    spacing: tuple[float, ...]
    """Per axis, the distance between the nodes."""
    detail: tuple[float, ...]
    """Per axis, the length over which the displacement may bend."""
    parts: tuple[int, ...]
    """Per axis, the number of lattice cells in each cell of the basis: a power of two."""
    conserve_mass: bool = False


class Displaced(NamedTuple):
    """A deformation, seen along rays that are moved first, as by a misplaced axis."""

    rays: Matrices
    deformation: "Deformation"


Deformation = Matrices | Lattice | Displaced
