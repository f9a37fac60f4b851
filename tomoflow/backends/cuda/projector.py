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
    nan_unless_finite,
    new_output,
    slab,
    view_groups,
    warps_for,
)
from tomoflow.backends.kernels import March, slopes
from tomoflow.backends.reference import Runner, Tensors, halves


class Projector(Runner):
    """Runs `March` on a GPU.

    Only the device knows which axis is a ray's major one, so there is a pass for each axis. The pass for
    the last axis uses flipped images, in which the last axis but one is the contiguous one.
    """

    kernel: March

    def __init__(self, kernel: March, module: Module, device: torch.device) -> None:
        super().__init__(kernel)
        self.module = module
        self.device = device
        self.ndim = len(kernel.shape)

    def apply(self, x: Tensor, *parameters: Tensor) -> Tensor:
        out = new_output(len(x), self.kernel.codomain, parameters)
        for images, group in self._groups_over(x, parameters, smooth=False):
            self.module.launch("apply", group.bent, group.warps, group.describe(images, out))
        return out

    def transpose(self, y: Tensor, *parameters: Tensor) -> Tensor:
        out = new_output(len(y), self.kernel.domain, parameters)
        y = compact(y)
        images = self._images(out)
        for flipped in (False, True):
            padding = Padding(images.shape, self.ndim, flipped=flipped)
            sums = padding.zeros(y)
            for group in self._groups(len(out), parameters, flipped):
                describe = partial(group.describe_deposit, padding, y)
                self.module.tally("transpose", group.bent, group.warps, sums, group.terms, describe)
            images += padding.inside(sums)
        return out

    def push(self, x: Tensor, *parameters_then_changes: Tensor) -> Tensor:
        parameters, changes = halves(parameters_then_changes)
        ray_change, column_change, field_change, weight_change = map(compact, changes)
        out = new_output(len(x), self.kernel.codomain, parameters)
        for images, group in self._groups_over(x, parameters, self.kernel.smooth_derivative):
            varied = {"rays": ray_change[:, group.views], "columns": column_change}
            if group.bent:  # A lattice is weights @ fields, so its change follows the product rule.
                from_fields = group.weights @ _reordered(field_change, group.order).flatten(2)
                from_weights = weight_change[:, group.views] @ group.fields.flatten(2)
                varied["lattices"] = from_fields + from_weights
            launch = group.describe(images, out) | {"varied": varied}
            self.module.launch("push", group.bent, group.warps, launch)
        return out

    def pull(self, x: Tensor, y: Tensor, *parameters: Tensor) -> Tensors:
        start = nan_unless_finite(*parameters)
        y = compact(y)
        by_rays, by_columns, by_fields, by_weights = (start.expand_as(given).clone() for given in parameters)
        for images, group in self._groups_over(x, parameters, self.kernel.smooth_derivative):
            sums = x.new_zeros(sum(map(math.prod, group.gradient_shapes)))
            describe = partial(group.describe_gradients, images, y)
            self.module.tally("pull", group.bent, group.warps, sums, group.terms, describe)
            rays, columns, lattices = group.gradients(sums)
            by_rays[:, group.views] += rays
            by_columns += columns
            if group.bent:
                by_weights[:, group.views] += lattices @ group.fields.flatten(2).mT
                by_reordered_fields = (group.weights.mT @ lattices).unflatten(2, group.fields.shape[2:])
                inverse_order = [group.order.index(axis) for axis in range(self.ndim)]
                by_fields += _reordered(by_reordered_fields, inverse_order)
        return by_rays, by_columns, by_fields, by_weights

    @cached_property
    def frames(self) -> Tensor | None:
        """For a sequence, the frame that each view reads, on the device."""
        frames = self.kernel.frames
        return None if frames is None else torch.tensor(frames, dtype=torch.int32, device=self.device)

    def _images(self, x: Tensor) -> Tensor:
        """Images or sequences as a view of shape (item, frame, 1, *shape)."""
        sequences = x if self.kernel.frames else x[:, None]
        return sequences[:, :, None]

    def _groups_over(
        self, x: Tensor, parameters: Sequence[Tensor], smooth: bool
    ) -> Iterator[tuple[Tensor, "_Group"]]:
        """Each group of rays, with the padded images laid out so that a warp reads along their rows.

        If `smooth`, each image is followed by its slopes.
        """
        images = self._images(compact(x))
        if smooth:
            image_slopes = slopes(images.flatten(0, 2)).unflatten(0, images.shape[:2])
            images = torch.cat([images, image_slopes], 2)
        for flipped in (False, True):
            padded = Padding(images.shape, self.ndim, flipped=flipped).around(images)
            for group in self._groups(len(x), parameters, flipped):
                yield padded, group

    def _groups(self, items: int, parameters: Sequence[Tensor], flipped: bool) -> Iterator["_Group"]:
        """The groups of rays whose major axis is the last one if `flipped`, and else any other."""
        rays, columns, fields, weights = map(compact, parameters)
        major_axes = [self.ndim - 1] if flipped else range(self.ndim - 1)
        for major in major_axes:
            order = [major, *(axis for axis in range(self.ndim) if axis != major)]
            reordered_fields = _reordered(fields, order) if fields.shape[1] else fields
            lattice_values = items * fields[0, :1].numel()
            for views in view_groups(rays.shape[1], lattice_values):
                yield _Group(
                    kernel=self.kernel,
                    items=items,
                    views=views,
                    order=order,
                    frames=None if self.frames is None else self.frames[views],
                    rays=rays[:, views],
                    columns=columns,
                    fields=reordered_fields,
                    weights=weights[:, views],
                )


@dataclass(frozen=True)
class _Group:
    """One launch: the rays of one major axis, in some views."""

    kernel: March
    items: int
    views: slice
    order: list[int]
    """The image's axes, with the major one first. The `fields` are in this order."""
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
        """A bound on the terms of any sum.

        A straight ray adds once to it, and a bent one at most once in each plane that it marches.
        """
        rays = self.rays.shape[1] * math.prod(self.kernel.codomain[1:])
        if not self.bent:
            return rays
        max_planes = 4 * self.kernel.max_reach
        return rays * max_planes

    @property
    def gradient_shapes(self) -> list[tuple[int, ...]]:
        lattices = (self.rays.shape[1], self.fields[0, :1].numel())
        return [(self.items, *shape) for shape in (self.rays.shape[1:], self.columns.shape[1:], lattices)]

    def gradients(self, sums: Tensor) -> list[Tensor]:
        """The gradients by the rays, the columns and the lattices, as views of the vector `sums`."""
        parts = sums.split([math.prod(shape) for shape in self.gradient_shapes])
        return [part.view(shape) for part, shape in zip(parts, self.gradient_shapes, strict=True)]

    def describe(self, images: Tensor, projections: Tensor) -> Fields:
        """The launch's argument, for images (item, frame, image and any slopes, *shape)."""
        lattices, reach = self._mixed
        has_slopes = images.shape[2] > 1
        return {
            "slab": slab(images, [3 + axis for axis in self.order]),
            "lattice": self._lattice,
            "images": images,
            "slope_stride": images.stride(2) if has_slopes else 0,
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
        """The argument of the transpose, which adds to the padded images in `sums`."""
        return self.describe(padding.inside(sums), projections)

    def describe_gradients(self, images: Tensor, projections: Tensor, sums: Tensor) -> Fields:
        """The argument of `pull`, which adds to the gradients in `sums`."""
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
        lattices = self.weights @ self.fields.flatten(2)
        limit = self.kernel.max_reach
        reach = torch.cat(lattices.unflatten(2, (len(self.order), -1)).aminmax(dim=3), 2)
        return lattices, reach.nan_to_num_(0).clamp_(-limit, limit)


def _reordered(fields: Tensor, order: list[int]) -> Tensor:
    """(item, law, component, *nodes), with both components and axes in another order."""
    axes = [2 + axis for axis in order]
    return torch.stack([fields[:, :, component].permute(0, 1, *axes) for component in order], 2).contiguous()
