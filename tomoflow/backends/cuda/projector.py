"""The projector on CUDA tensors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from tomoflow.backends.cuda.launching import (
    Fields,
    Module,
    Padding,
    compact,
    poison,
    slab,
    view_groups,
    warps_for,
)
from tomoflow.backends.kernels import March, slopes
from tomoflow.backends.reference import Runner, Tensors


class Projector(Runner):
    """Which axes are some ray's major one is known only on the device, so there is a pass for each."""

    kernel: March

    def __init__(self, kernel: March, module: Module, device: torch.device) -> None:
        super().__init__(kernel)
        self.module, self.device, self.ndim = module, device, len(kernel.shape)

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        out = poison(*parameters).expand(len(x), *self.kernel.codomain).clone()
        for images, group in self._groups_over(x, parameters, smooth=False):
            self.module.launch("apply", group.bent, group.warps, group.describe(images, out))
        return out

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        out, y = poison(*parameters).expand(len(y), *self.kernel.domain).clone(), compact(y)
        images = self._images(out)
        for flipped in (False, True):
            padding = Padding(images.shape, self.ndim, flipped=flipped)
            sums = padding.zeros(y)
            for group in self._groups(len(out), parameters, flipped):
                fields = partial(group.describe_deposit, padding, y)
                self.module.tally("transpose", group.bent, group.warps, sums, group.terms, fields)
            images += padding.inside(sums)
        return out

    def push(self, x: Tensor, *parameters_then_changes: Tensor) -> Tensor:
        parameters = parameters_then_changes[:4]
        rays, columns, fields, weights = map(compact, parameters_then_changes[4:])
        out = poison(*parameters).expand(len(x), *self.kernel.codomain).clone()
        for images, group in self._groups_over(x, parameters, self.kernel.smooth_derivative):
            varied = {"rays": rays[:, group.views], "columns": columns}
            if group.bent:
                by_fields = group.weights @ _reordered(fields, group.order).flatten(2)
                varied["lattices"] = by_fields + weights[:, group.views] @ group.fields.flatten(2)
            self.module.launch(
                "push", group.bent, group.warps, group.describe(images, out) | {"varied": varied}
            )
        return out

    def pull(self, x: Tensor, y: Tensor, *parameters: Tensor) -> Tensors:
        start, y = poison(*parameters), compact(y)
        by_rays, by_columns, by_fields, by_weights = (start.expand_as(given).clone() for given in parameters)
        for images, group in self._groups_over(x, parameters, self.kernel.smooth_derivative):
            sums = x.new_zeros(sum(map(math.prod, group.gradient_shapes)))
            fields = partial(group.describe_gradients, images, y)
            self.module.tally("pull", group.bent, group.warps, sums, group.terms, fields)
            rays, columns, lattices = group.gradients(sums)
            by_rays[:, group.views] += rays
            by_columns += columns
            if group.bent:
                by_weights[:, group.views] += lattices @ group.fields.flatten(2).mT
                natural = [group.order.index(axis) for axis in range(self.ndim)]
                by_fields += _reordered(
                    (group.weights.mT @ lattices).unflatten(2, group.fields.shape[2:]), natural
                )
        return by_rays, by_columns, by_fields, by_weights

    @cached_property
    def frames(self) -> Tensor | None:
        frames = self.kernel.frames
        return None if frames is None else torch.tensor(frames, dtype=torch.int32, device=self.device)

    def _images(self, x: Tensor) -> Tensor:
        """(item, frame, 1, *shape)"""
        return (x if self.kernel.frames else x[:, None])[:, :, None]

    def _groups_over(
        self, x: Tensor, parameters: Sequence[Tensor], smooth: bool
    ) -> Iterator[tuple[Tensor, "_Group"]]:
        """With the images, and behind each any slopes, laid out so that a warp reads along their rows."""
        images = self._images(compact(x))
        if smooth:
            images = torch.cat([images, slopes(images.flatten(0, 2)).unflatten(0, images.shape[:2])], 2)
        for flipped in (False, True):
            padded = Padding(images.shape, self.ndim, flipped=flipped).around(images)
            yield from ((padded, group) for group in self._groups(len(x), parameters, flipped))

    def _groups(self, items: int, parameters: Sequence[Tensor], flipped: bool) -> Iterator["_Group"]:
        rays, columns, fields, weights = map(compact, parameters)
        for major in [self.ndim - 1] if flipped else range(self.ndim - 1):
            order = [major, *(axis for axis in range(self.ndim) if axis != major)]
            laid_out = _reordered(fields, order) if fields.shape[1] else fields
            for views in view_groups(rays.shape[1], items * fields[0, :1].numel()):
                frames = None if self.frames is None else self.frames[views]
                given = rays[:, views], columns, laid_out, weights[:, views]
                yield _Group(self.kernel, items, views, order, frames, *given)


@dataclass(frozen=True)
class _Group:
    """One launch: the rays of one major axis, in some views."""

    kernel: March
    items: int
    views: slice
    order: list[int]
    frames: Tensor | None
    rays: Tensor
    columns: Tensor
    fields: Tensor
    weights: Tensor

    @property
    def bent(self) -> bool:
        return self.fields.shape[1] > 0

    @property
    def warps(self) -> int:
        return self.items * self.rays.shape[1] * self._rows * warps_for(self.kernel.codomain[-1])

    @property
    def terms(self) -> int:
        """A straight ray adds once to any sum, and a bent one at most once in each plane that it marches."""
        rays = self.rays.shape[1] * math.prod(self.kernel.codomain[1:])
        return rays * (8 * max(self.kernel.shape) + 32 if self.bent else 1)

    @property
    def gradient_shapes(self) -> list[tuple[int, ...]]:
        lattices = (self.rays.shape[1], self.fields[0, :1].numel())
        return [(self.items, *shape) for shape in (self.rays.shape[1:], self.columns.shape[1:], lattices)]

    def gradients(self, sums: Tensor) -> list[Tensor]:
        """By the rays, the columns and the lattices."""
        parts = sums.split([math.prod(shape) for shape in self.gradient_shapes])
        return [part.view(shape) for part, shape in zip(parts, self.gradient_shapes, strict=True)]

    def describe(self, images: Tensor, projections: Tensor) -> Fields:
        lattices, reach = self._mixed
        return {
            "slab": slab(images, [3 + axis for axis in self.order]),
            "lattice": self._lattice,
            "images": images,
            "slope_stride": images.stride(2) * (images.shape[2] > 1),
            "frames": self.frames,
            "projections": projections[:, self.views],
            "reach": reach,
            "given": {"rays": self.rays, "columns": self.columns, "lattices": lattices},
            "items": self.items,
            "views": self.rays.shape[1],
            "rows": self._rows,
            "columns": self.kernel.codomain[-1],
            "major": self.order[0],
        }

    def describe_deposit(self, padding: Padding, projections: Tensor, sums: Tensor) -> Fields:
        return self.describe(padding.inside(sums), projections)

    def describe_gradients(self, images: Tensor, projections: Tensor, sums: Tensor) -> Fields:
        varied = dict(zip(("rays", "columns", "lattices"), self.gradients(sums), strict=True))
        return self.describe(images, projections) | {"varied": varied}

    @property
    def _rows(self) -> int:
        return math.prod(self.kernel.codomain[1:-1])

    @property
    def _lattice(self) -> Fields:
        return slab(self.fields, range(3, self.fields.ndim)) | {
            "nodes": math.prod(self.fields.shape[3:]),
            "origin": [self.kernel.origin[axis] for axis in self.order],
            "density": [1 / self.kernel.spacing[axis] for axis in self.order],
            "knot_stride": self.kernel.knot_stride,
            "conserve_mass": self.kernel.conserve_mass,
        }

    @cached_property
    def _mixed(self) -> tuple[Tensor | None, Tensor | None]:
        """Each view's lattice and its range, which bounds the march even of a sample thrown far away."""
        if not self.bent:
            return None, None
        lattices, limit = self.weights @ self.fields.flatten(2), 2 * max(self.kernel.shape) + 8
        reach = torch.cat(lattices.unflatten(2, (len(self.order), -1)).aminmax(dim=3), 2)
        return lattices, reach.nan_to_num_(0).clamp_(-limit, limit)


def _reordered(fields: Tensor, order: list[int]) -> Tensor:
    """(item, law, component, *nodes), with both components and axes in another order."""
    axes = [2 + axis for axis in order]
    return torch.stack([fields[:, :, component].permute(0, 1, *axes) for component in order], 2).contiguous()
