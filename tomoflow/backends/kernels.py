"""What each kernel computes, written in plain torch. The native code is tested against these formulas.

A kernel is linear in its first argument. All its tensors share a leading batch axis, and positions
are voxel indices.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.grid import along, centred

MAJOR_LEAD = 1.001  # kMajorLead in ops/bundle.hpp


@dataclass(frozen=True)
class Kernel(ABC):
    domain: tuple[int, ...]
    codomain: tuple[int, ...]

    @abstractmethod
    def formula(self, part: slice, x: Tensor, *parameters: Tensor) -> Tensor:
        """`part` of the output, along the first axis of the codomain."""

    @property
    def samples(self) -> int:
        """Roughly how many interpolations one item of a batch takes."""
        return math.prod(self.codomain)


@dataclass(frozen=True)
class Sample(Kernel):
    """An image at `points` (component, point), and zero outside it."""

    cubic: bool

    def formula(self, part: slice, x: Tensor, *parameters: Tensor) -> Tensor:
        return interpolate(x, parameters[0][..., part].unbind(1), self.cubic)


@dataclass(frozen=True)
class Backproject(Kernel):
    """The sum over views of each voxel's shadow, over its depth squared.

    `matrices` (view, ndim, ndim + 1) take (*voxel, 1) to depth · (1, [row,] column). Any `fields`
    (field, ndim + 1, *nodes) and `weights` (view, field) that follow move the voxels by the first channels
    of their product, and weight them by the last. The nodes are centred on the image, and cover it.
    """

    spacing: float = 1.0
    """Of the nodes, in voxels."""

    @property
    def samples(self) -> int:
        return math.prod(self.codomain) * self.domain[0]

    def formula(self, part: slice, x: Tensor, *parameters: Tensor) -> Tensor:
        axes = [torch.arange(n).to(x) for n in self.codomain]
        axes[0] = axes[0][part]
        voxels, factor = torch.stack(torch.meshgrid(*axes, indexing="ij"))[None], x.new_ones(())
        if len(parameters) > 1:
            fields, weights = parameters[1:]
            hats = [
                (1 - ((axis[:, None] - (n - 1) / 2) / self.spacing - centred(nodes).to(x)).abs()).clamp(min=0)
                for axis, n, nodes in zip(axes, self.codomain, fields.shape[3:], strict=True)
            ]
            moved = along(torch.einsum("bvk,bk...->bv...", weights, fields).flatten(0, 1), hats)
            voxels, factor = voxels + moved[:, :-1], moved[:, -1]
        points = torch.cat([voxels, torch.ones_like(voxels[:, :1])], 1)
        shadows = (parameters[0].flatten(0, 1) @ points.flatten(2)).unflatten(2, points.shape[2:])
        depth, *position = shadows.unbind(1)
        values = interpolate(x.flatten(0, 1), [coordinate / depth for coordinate in position])
        return (factor * values / depth**2).unflatten(0, x.shape[:2]).sum(1)


@dataclass(frozen=True)
class March(Kernel):
    """Integrals over the rays' parameter, with one sample in each plane across a ray's major axis.

    The parameters are `rays` and `columns` as in `Geometry.rays`, then `fields` and `weights` as in
    `Lattice`. The displacement is taken at every `knot_stride`-th plane, and is linear in between.
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    knot_stride: int = 1
    conserve_mass: bool = False
    smooth_derivative: bool = False
    """Whether derivatives by the parameters interpolate `slopes`, instead of being exact.

    The exact derivative follows the ripple of linear interpolation from voxel to voxel, which a
    Gauss-Newton step mistakes for information about the motion.
    """
    frames: tuple[int, ...] | None = None
    """Where the domain is a sequence (frame, *shape): the frame that each view reads."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one image."""
        return self.domain[-len(self.origin) :]

    @property
    def samples(self) -> int:
        return math.prod(self.codomain) * max(self.shape)

    def formula(self, part: slice, x: Tensor, *parameters: Tensor) -> Tensor:
        rays, columns, fields, weights = parameters
        rows = centred(math.prod(self.codomain[1:-1])).to(x)[:, None]
        features = torch.broadcast_tensors(torch.ones_like(rows), rows, *columns[:, :, None].unbind(1))
        point, direction = torch.einsum("bvpif,fbrc->pibvrc", rays[:, part], torch.stack(features))[..., None]

        major, lead = torch.zeros_like(point[0], dtype=torch.long), direction[0].abs()
        for axis, size in enumerate(direction.abs()):
            leads = size > MAJOR_LEAD * lead
            major, lead = major.where(~leads, axis), lead.where(~leads, size)
        is_major = torch.stack([major == axis for axis in range(len(point))])
        slope = direction / (direction * is_major).sum(0)
        start = point - (point * is_major).sum(0) * slope

        if fields.shape[1]:
            lattices = torch.einsum("bvk,bk...->bv...", weights[:, part], fields)
            position, weight = self._bend(start, slope, lattices)
        else:
            position, weight = start + torch.arange(max(self.shape)).to(x) * slope, x.new_ones(())
        if self.frames is None:
            values = self._values(x, position)
        else:
            images = x[:, list(self.frames[part])].flatten(0, 1)
            values = self._values(images, position.flatten(1, 2)).view_as(position[0])
        integrals = (weight * values).sum(-1) / lead[..., 0]
        return integrals.reshape(*integrals.shape[:2], *self.codomain[1:])

    def _values(self, x: Tensor, position: Tensor) -> Tensor:
        if not self.smooth_derivative:
            return interpolate(x, position.unbind())
        fixed = position.detach()
        gradient = torch.stack([interpolate(slope, fixed.unbind()) for slope in slopes(x).unbind(1)])
        return interpolate(x, fixed.unbind()) + (gradient * (position - fixed)).sum(0)

    def _bend(self, start: Tensor, slope: Tensor, lattices: Tensor) -> tuple[Tensor, Tensor]:
        """The samples' positions (component, batch, view, row, column, plane), and their weights."""
        stride, size = self.knot_stride, max(self.shape)
        reach = math.ceil(min(float(lattices.detach().abs().max()), 2 * size + 8) / stride) + 1
        planes = stride * torch.arange(-reach, size // stride + reach + 2).to(start)
        knots = (start + planes * slope).flatten(1, 2)

        ndim, nodes = len(knots), lattices.shape[3:]
        free = [(knots[i] - self.origin[i]) * (1 / self.spacing[i]) for i in range(ndim)]
        inside = [(q >= 0) & (q < n - 1) for q, n in zip(free, nodes, strict=True)]
        held = [
            q.where(keep, q.detach().clamp(0, n - 1)) for q, keep, n in zip(free, inside, nodes, strict=True)
        ]
        components = lattices.flatten(0, 1).unbind(1)
        knots = knots + torch.stack([interpolate(component, held) for component in components])
        weight = torch.ones_like(knots[0])
        if self.conserve_mass:
            gradient = [
                [
                    interpolate(component, held, derivative=j) * inside[j] / self.spacing[j]
                    for j in range(ndim)
                ]
                for component in components
            ]
            weight = determinant(plus_identity(gradient))

        values = torch.cat([knots, weight[None]]).unflatten(1, lattices.shape[:2])
        between = torch.arange(stride).to(start) / stride
        samples = (values[..., :-1, None] + between * values.diff()[..., None]).flatten(-2)
        return samples[:-1], samples[-1]


def interpolate(
    image: Tensor, position: Sequence[Tensor], cubic: bool = False, derivative: int = -1
) -> Tensor:
    """`image` (batch, *shape) at one tensor (batch, ...) of positions per axis, and zero outside.

    Where `derivative` names an axis, this gives the derivative of linear interpolation along it.
    """
    axes = []
    for axis, (x, size) in enumerate(zip(position, image.shape[1:], strict=True)):
        x = x.clamp(-4, size + 4)
        whole = x.detach().floor()
        t = x - whole
        if cubic:  # Keys (1981)
            doubled = [
                ((2 - t) * t - 1) * t,
                (3 * t - 5) * t * t + 2,
                ((4 - 3 * t) * t + 1) * t,
                (t - 1) * t * t,
            ]
            weights = [weight / 2 for weight in doubled]
        else:
            weights = [-torch.ones_like(t), torch.ones_like(t)] if axis == derivative else [1 - t, t]
        stride, taps = math.prod(image.shape[axis + 2 :]), []
        for tap, weight in enumerate(weights, start=1 - len(weights) // 2):
            index = whole.long() + tap
            taps.append((index.clamp(0, size - 1) * stride, weight * ((index >= 0) & (index < size))))
        axes.append(taps)

    total = image.new_zeros(())
    for corner in itertools.product(*axes):
        offset, weight = corner[0]
        for further_offset, further_weight in corner[1:]:
            offset, weight = offset + further_offset, weight * further_weight
        total = total + weight * image.flatten(1).gather(1, offset.flatten(1)).view_as(offset)
    return total


def slopes(images: Tensor) -> Tensor:
    """(batch, axis, *shape): central differences, and one-sided ones at the edges."""
    axes = range(1, images.ndim)
    return torch.stack(
        [torch.gradient(images, dim=i)[0] if images.shape[i] > 1 else 0 * images for i in axes], 1
    )


def plus_identity(gradient: Sequence[Sequence[Tensor]]) -> list[list[Tensor]]:
    """I + ∇u, from `gradient[component][axis]`."""
    return [[entry + (i == j) for j, entry in enumerate(row)] for i, row in enumerate(gradient)]


def determinant(f: Sequence[Sequence[Tensor]]) -> Tensor:
    if len(f) == 2:
        return f[0][0] * f[1][1] - f[0][1] * f[1][0]
    terms = [f[0][j] * (f[1][j - 2] * f[2][j - 1] - f[1][j - 1] * f[2][j - 2]) for j in range(3)]
    return terms[0] + terms[1] + terms[2]
