"""The projector with its geometry and motion evaluated: what solvers apply again and again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow import backends
from tomoflow.backends.kernels import March
from tomoflow.backends.reference import Runner
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import is_transient, precise, sent
from tomoflow.data.scan import Scan
from tomoflow.motion.deformation import Deformation, Displaced, Lattice, Matrices
from tomoflow.operators.autograd import run
from tomoflow.runtime.shares import WHOLE, Share


@dataclass(frozen=True)
class Projection:
    """A linear map from images to projections, in one precision and on one device."""

    kernel: March
    parameters: tuple[Tensor, ...]
    """As `March` lists them, each after the same batch dimensions: none, unless the motions differ."""
    lengths: Tensor
    """The length of each ray per unit of its parameter."""
    share: Share = WHOLE
    """The parameters are those of all views. Kernel, lengths and projections are this process's."""

    @cached_property
    def batch(self) -> tuple[int, ...]:
        return self.parameters[1].shape[:-2]

    @property
    def views(self) -> int:
        """Of all processes."""
        return self.parameters[3].shape[-2]

    def __call__(self, image: Tensor) -> Tensor:
        image, *parameters = self.share.replicated(image, *self.parameters)
        return run(self.kernel, image, *self._own(parameters), batch=self.batch) * self.lengths

    def T(self, projections: Tensor) -> Tensor:
        parameters = self._own(self.share.replicated(*self.parameters))
        return self.share.summed(
            run(self.kernel, projections * self.lengths, *parameters, batch=self.batch, transpose=True)
        )

    def __getitem__(self, views: slice | Tensor) -> Self:
        lengths = self.lengths[held := self.share.local(views)]
        frames = self.kernel.frames and tuple(torch.tensor(self.kernel.frames)[held].tolist())
        kernel = replace(self.kernel, codomain=(len(lengths), *self.kernel.codomain[1:]), frames=frames)
        return type(self)(kernel, _of_views(self.parameters, views), lengths, self.share[views])

    def of_sequence(self, frames: Tensor, count: int) -> Self:
        """The map from `count` images, of which view v reads number `frames[v]`."""
        held = tuple(frames[self.share.own].tolist())
        return replace(self, kernel=replace(self.kernel, domain=(count, *self.kernel.shape), frames=held))

    def detach(self) -> Self:
        return replace(
            self, parameters=tuple(part.detach() for part in self.parameters), lengths=self.lengths.detach()
        )

    def push(self, image: Tensor, changes: tuple[Tensor, ...]) -> Tensor:
        """The smooth derivative of one image's projections along `changes` of the parameters."""
        if not len(self.lengths):
            return image.new_zeros(self.kernel.codomain)
        operands = (part[None] for part in (image, *self._own(self.parameters), *self._own(changes)))
        return self._runner().push(*operands)[0] * self.lengths

    def pull(self, image: Tensor, projections: Tensor) -> tuple[Tensor, ...]:
        """The transpose of `push`, or this process's part of it."""
        totals = tuple(map(torch.zeros_like, self.parameters))
        if len(self.lengths):
            operands = (image, projections * self.lengths, *self._own(self.parameters))
            gradients = self._runner().pull(*(part[None] for part in operands))
            for total, gradient in zip(self._own(totals), gradients, strict=True):
                total.copy_(gradient[0])
        return totals

    def _own(self, parameters: Sequence[Tensor]) -> Sequence[Tensor]:
        return parameters if self.share.is_whole else _of_views(parameters, self.share.own)

    def _runner(self) -> Runner:
        return backends.runner(replace(self.kernel, smooth_derivative=True), self.lengths)


def _of_views(parameters: Sequence[Tensor], views: slice | Tensor) -> tuple[Tensor, ...]:
    rays, columns, fields, weights = parameters
    return rays[..., views, :, :, :], columns, fields, weights[..., views, :]


class Rays:
    """A geometry's rays, ready to be sent through any deformation. Those outside a `mask` have no length."""

    def __init__(self, geometry: Geometry, mask: Tensor | None = None, share: Share = WHOLE) -> None:
        if geometry.requires_grad and not share.is_whole:
            raise ValueError("a shared scan has no gradient by its geometry; detach it, or use one process")
        self.geometry, self.mask, self.share = geometry, mask, share
        self.matrices, self.columns = geometry.rays()
        self._kept: dict[tuple[torch.dtype, torch.device], Projection] = {}

    @classmethod
    def of(cls, scan: Scan) -> "Rays":
        return cls(scan.geometry, scan.mask, scan.share)

    def through(self, deformation: Deformation | None, like: Tensor) -> Projection:
        """The projection through a deformation or none, in the dtype and on the device of `like`."""
        still = self._still(like)
        if deformation is None:
            return still
        return Projection(*self.march(deformation, like), still.lengths, self.share)

    def _still(self, like: Tensor) -> Projection:
        """Kept, unless its tensors would belong to one graph, transform or mode."""
        if (kept := self._kept.get(key := (like.dtype, like.device))) is not None:
            return kept
        lengths = self.geometry.ray_lengths(like, self.share.own)
        lengths = lengths if self.mask is None else lengths * self.mask
        still = Projection(*self.march(None, like), lengths, self.share)
        if not (self.geometry.requires_grad or is_transient()):
            self._kept[key] = still
        return still

    def march(self, deformation: Deformation | None, like: Tensor) -> tuple[March, tuple[Tensor, ...]]:
        """The kernel and its parameters, which are all that a deformation changes."""
        grid, ndim = self.geometry.grid, self.geometry.grid.ndim
        kept = self._kept.get((like.dtype, like.device)) if isinstance(deformation, Lattice) else None
        rays, columns = kept.parameters[:2] if kept else (self._among_voxels(deformation), self.columns)
        while isinstance(deformation, Displaced):
            deformation = deformation.deformation

        kernel = March(
            grid.shape, self.share.shape(self.geometry.projection_shape), (0.0,) * ndim, (1.0,) * ndim
        )
        fields, weights = like.new_zeros(0, ndim, *[2] * ndim), like.new_zeros(self.geometry.views, 0)
        if isinstance(deformation, Lattice):
            deformation = _thinned(deformation, grid.voxel_size)
            fields = sent(deformation.fields, like)
            if len(set(grid.voxel_size)) == 1:
                fields = fields * (1 / grid.voxel_size[0])
            else:
                fields = fields * sent(grid.to_index()[0], like).reshape(-1, *[1] * ndim)
            weights = deformation.weights
            spacing = tuple(
                step / size for step, size in zip(deformation.spacing, grid.voxel_size, strict=True)
            )
            layout = zip(grid.shape, spacing, fields.shape[-ndim:], strict=True)
            # The Jacobian jumps from cell to cell, so the cells' walls stand a hair off the symmetric
            # places where rounding would decide which side a knot is on.
            mass = deformation.conserve_mass
            kernel = replace(
                kernel,
                origin=tuple((n - 1 - step * (nodes - 1)) / 2 - 1e-3 * mass for n, step, nodes in layout),
                spacing=spacing,
                knot_stride=_knot_stride(deformation.detail, grid.voxel_size),
                conserve_mass=mass,
            )
        parameters = tuple(sent(parameter, like) for parameter in (rays, columns, fields, weights))
        if batch := rays.shape[:-4] or fields.shape[: -ndim - 2]:
            owns = zip(parameters, (4, 2, ndim + 2, 2), strict=True)
            parameters = tuple(part.expand(*batch, *part.shape[-own:]) for part, own in owns)
        return kernel, parameters

    def _among_voxels(self, deformation: Deformation | None) -> Tensor:
        """The rays in voxel indices, after all of a deformation that keeps them straight."""
        (scale, shift), rays = self.geometry.grid.to_index(), self.matrices
        while isinstance(deformation, Displaced):
            rays, deformation = _folded(rays, deformation.rays), deformation.deformation
        rays = _folded(rays, deformation) if isinstance(deformation, Matrices) else rays
        return rays * sent(scale[:, None], rays) + sent(_as_translation(shift), rays)


def _folded(rays: Tensor, deformation: Matrices) -> Tensor:
    """The rays as the reference image sees them. An affine map keeps them straight."""
    matrices = precise(deformation.matrices)
    rays = sent(rays, matrices)
    linear = matrices[..., :-1] + torch.eye(matrices.shape[-2], dtype=torch.float64, device=matrices.device)
    point, direction = (linear.unsqueeze(-3) @ rays + _as_translation(matrices[..., -1])).unbind(-3)
    if deformation.conserve_mass:  # A shorter direction stretches the parameter, which weights the integral.
        direction = direction / torch.linalg.det(linear)[..., None, None]
    return torch.stack([point, direction], -3)


def _thinned(lattice: Lattice, voxel_size: tuple[float, ...]) -> Lattice:
    """Without the nodes that are too close together for these voxels, as those of a binned grid."""
    strides = [
        min(max(2 ** math.ceil(math.log2(1.5 * voxel / spacing)), 1), max(parts // 2, 1))
        for voxel, spacing, parts in zip(voxel_size, lattice.spacing, lattice.parts, strict=True)
    ]
    if max(strides) == 1:
        return lattice
    spacing = tuple(stride * step for stride, step in zip(strides, lattice.spacing, strict=True))
    whole = (slice(None),) * (lattice.fields.ndim - len(strides))
    return lattice._replace(
        fields=lattice.fields[whole + tuple(slice(None, None, n) for n in strides)],
        spacing=spacing,
    )


def _as_translation(shift: Tensor) -> Tensor:
    """What moves the points of rays (..., 2, component, 4) by `shift`, and leaves their directions."""
    return pad(shift[..., None, :, None], (0, 3, 0, 0, 0, 1))


def _knot_stride(detail: tuple[float, ...], voxel_size: tuple[float, ...]) -> int:
    """The planes from knot to knot: about a third of the lattice's detail, and at most 4."""
    voxels = min(length / size for length, size in zip(detail, voxel_size, strict=True))
    return 4 if voxels > 11.9 else 2 if voxels > 4.9 else 1
