"""One guess at what kind of motion a scan holds, with its present estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.losses.model import LOCKED, Model
from tomoflow.losses.smoothness import TRAVEL, Smoothness
from tomoflow.methods import _axis
from tomoflow.methods._discovery.spaces import RIGID, SHIFT, Material, Space, out_of_plane
from tomoflow.motion import Motion, bases, laws
from tomoflow.motion.deformation import Deformation
from tomoflow.motion.named import Name
from tomoflow.scan import Scan

# The factors by which more freedom must predict better are these powers of the number of unknowns, and of
# laws. Freedom in time costs extra, since it can fit the data with a wrong motion.
UNKNOWNS_COST, LAWS_COST = 0.025, 0.06
OPTION_COST = 1.02  # Each option costs a power of this.
DRIFT_STIFFNESS = 5.0  # Or a drift would wander far along the rays.
SLOW_CYCLES, MOST_RETUNING = 2.1, 0.15


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """u = Σ law_k(t) · field_k(x), about an axis that may be misplaced. Without `names` it is still."""

    scan: Scan
    space: Space = SHIFT
    names: tuple[Name, ...] = ()
    mixing: Tensor | None = None
    """(named function, law), where the laws are learned as mixtures of the named ones."""
    fields: Tensor | None = None
    """(law, parameter); None for zeros."""
    axis: Tensor | None = None
    """Its offset, and any tilt; None where it is as stated."""
    conserve_mass: bool = False

    @cached_property
    def basis(self) -> bases.Basis:
        return self.space.basis(self.scan.grid)

    @cached_property
    def named(self) -> laws.Law:
        parts = [name.law(self.scan.times) for name in self.names] or [laws.Functions(torch.zeros_like)]
        return parts[0] if len(parts) == 1 else laws.Mixed(parts)

    @cached_property
    def law(self) -> laws.Law:
        return self.named if self.mixing is None else laws.Mixed([self.named], self.mixing)

    @cached_property
    def coefficients(self) -> Tensor:
        shape = len(self.law), torch.Size(self.basis.shape(self.scan.grid)).numel()
        return torch.zeros(shape, dtype=torch.float64) if self.fields is None else self.fields

    @cached_property
    def motion(self) -> Motion:
        c = self.coefficients.unflatten(1, self.basis.shape(self.scan.grid)).to(self.scan.projections)
        return Motion(self.scan.grid, self.basis, self.law, c, conserve_mass=self.conserve_mass)

    @property
    def handicap(self) -> float:
        free = int((~out_of_plane(self.basis, self.scan.grid)).sum())
        unknowns = len(self.law) * free * bool(self.names) + (0 if self.axis is None else len(self.axis))
        unknowns += 0 if self.mixing is None else self.mixing.numel() - len(self.law)
        slow = sum(is_slow(name) or (name.kind == "spline" and self.space != SHIFT) for name in self.names)
        spare = len(self.law) > len(self.names) > 0 and not is_drift(self)
        # What can pass for another motion costs most: a free axis, a slow curve, a second field for a name.
        options = 6 * (self.axis is not None) + 4 * slow + 3 * spare + 2 * len(self.names)
        options += self.conserve_mass + (self.mixing is not None)
        # A shift along the rays changes no view, so a wrong one does the image no harm.
        laws_cost = LAWS_COST / 2 if self.space == SHIFT else LAWS_COST
        return (1 + unknowns) ** UNKNOWNS_COST * len(self.law) ** laws_cost * OPTION_COST**options

    def unknowns(self, learning: bool = False) -> tuple[Model, Tensor]:
        """The fields as the unknowns of a fit, with any changes of learned laws; and their present values."""
        model, values = Model.of(self.motion, self.scan), self.coefficients
        stiffness = torch.where(
            out_of_plane(self.basis, self.scan.grid), LOCKED, DRIFT_STIFFNESS if is_drift(self) else 1.0
        ).double()
        model = replace(model, start=0 * values, stiffness=stiffness.expand_as(values))
        if learning and self.mixing is not None and (self._waves() or len(self._lacking.T)):
            model = self._with_changes(model)
            values = torch.block_diag(values, model.start[len(values) :, values.shape[1] :])
        if self.axis is None:
            return model, values
        return _axis.with_axis(model, self.scan), torch.block_diag(values, self.axis[None])

    def updated(self, values: Tensor) -> Self:
        """With new values for its `unknowns`."""
        found, (laws, parameters) = self, self.coefficients.shape
        if self.axis is not None:
            found, values = replace(self, axis=values[-1, -len(self.axis) :]), values[:-1, : -len(self.axis)]
        found, changes = replace(found, fields=values[:laws, :parameters]), values[laws:, parameters:]
        if not len(changes):
            return found
        assert self.mixing is not None
        count, names = len(self._lacking.T), list(self.names)
        for (index, law), step in zip(self._waves().items(), changes[count:], strict=True):
            names[index] = self.retuned(index, float(step[law].clamp(-MOST_RETUNING, MOST_RETUNING))).names[
                index
            ]
        found = replace(found, mixing=self.mixing + self._lacking @ changes[:count])
        return found if tuple(names) == self.names else found.renamed(tuple(names))

    @cached_property
    def _lacking(self) -> Tensor:
        """(named function, direction): the mixtures that the laws lack, the largest first."""
        named, known = _centred(self.named(self.scan.times)), _centred(self.law(self.scan.times))
        left, sizes, _ = torch.linalg.svd(
            named - known @ (torch.linalg.pinv(known) @ named), full_matrices=False
        )
        return torch.linalg.pinv(named, rtol=1e-6) @ left[:, sizes > 1e-4 * named.norm()] * len(named) ** 0.5

    def retuned(self, index: int, cycles: float) -> Self:
        """With so many more cycles in one of its waves."""
        return self.with_name(
            index, replace(self.names[index], value=max(self.names[index].value + cycles, 0.5))
        )

    def with_name(self, index: int, name: Name) -> Self:
        return replace(self, names=(*self.names[:index], name, *self.names[index + 1 :]))

    def slope(self, index: int, times: Tensor) -> Tensor:
        """(time, law): the laws' derivative by a wave's cycles."""
        return (self.retuned(index, 1e-6).law(times) - self.law(times)) / 1e-6

    def _waves(self) -> dict[int, int]:
        """For each wave among the names, the law in which it moves most."""
        sizes, waves = (
            self.coefficients.norm(dim=1),
            [i for i, name in enumerate(self.names) if name.kind == "wave"],
        )
        return {i: int((self.slope(i, self.scan.times).norm(dim=0) * sizes).argmax()) for i in waves}

    def _with_changes(self, fields: Model) -> Model:
        """To first order, the laws change by named functions and the waves' slopes, on present fields."""
        times, present, waves = self.scan.times, self.coefficients, self._waves()
        # Only what is new: the fields could undo any other change, and first order misses their product.
        named, slopes = (
            self.named(times),
            [self.slope(index, times)[:, law, None] for index, law in waves.items()],
        )
        slopes = [slope - named @ (torch.linalg.pinv(_centred(named), rtol=1e-6) @ slope) for slope in slopes]
        changes, count = (
            self.of_amplitudes(torch.cat([named @ self._lacking, *slopes], 1), present),
            present.shape[1],
        )
        free = torch.ones_like(changes.start)
        free[len(self._lacking.T) :] = torch.eye(len(present))[list(waves.values())]

        def deformation(weights: Tensor, values: Tensor, views: Tensor) -> Deformation:
            return fields.deform(weights, values[:, :count] + values[:, count:] @ present, views)

        def shown(values: Tensor) -> Motion:
            return replace(self, axis=None).updated(values).motion

        return fields.beside(replace(changes, stiffness=free.where(free > 0, LOCKED)), deformation, shown)

    def of_amplitudes(self, functions: Tensor, fields: Tensor) -> Model:
        """The amplitudes of given fields as unknowns, which follow `functions` (view, function) in time."""
        motion, shaped = self.motion, fields.unflatten(1, self.basis.shape(self.scan.grid))

        def deformation(weights: Tensor, mixing: Tensor, _views: Tensor) -> Deformation:
            return motion.deformation(weights @ mixing, shaped)

        def shown(mixing: Tensor) -> Motion:
            return replace(self, mixing=mixing, fields=fields).motion

        size, own = max(self.scan.grid.extent), Smoothness.of(self.basis, self.scan.grid, 1).levers
        levers = (fields * own).square().mean(1).sqrt().clamp(min=1e-9 * size)
        start = fields.new_zeros(functions.shape[1], len(fields))
        return Model(functions, deformation, shown, start, Smoothness(levers, TRAVEL * size / levers))

    def in_space(self, space: Space, material: Material) -> Self:
        """The nearest motion in another space."""
        if space == self.space:
            return self
        fields = material.fitted(space.basis(self.scan.grid), material.fields(self.basis, self.coefficients))
        return replace(
            self,
            space=space,
            fields=fields,
            conserve_mass=self.conserve_mass and space.kind not in ("shift", "rigid"),
        )

    def renamed(self, names: tuple[Name, ...]) -> Self:
        """The nearest motion that other named functions give. Learned laws keep their fields."""
        other = replace(self, names=names, mixing=None, fields=None)
        if not names:
            return replace(other, space=SHIFT, conserve_mass=False)
        # About their means, since the image can take up whatever lasts.
        new, old = _centred(other.named(self.scan.times)), _centred(self.law(self.scan.times))
        mixing = torch.linalg.pinv(new, rtol=1e-6) @ old
        if self.mixing is None or len(mixing) < len(mixing.T) + 1:
            return replace(other, fields=mixing @ self.coefficients)
        return replace(other, mixing=mixing, fields=self.coefficients)

    def extended(self, name: Name, mixture: Tensor | None = None) -> Self:
        """With fields of their own, at zero, for one more name's functions, or for one `mixture` of them."""
        found, times = self.renamed(joined(self.names, name)), self.scan.times
        if self.mixing is None and mixture is None:
            return found
        functions, inverse = name.law(times)(times), torch.linalg.pinv(found.named(times), rtol=1e-6)
        if name.kind == "spline":  # One more law, which learning then shapes.
            functions = functions[:, len(functions.T) // 2 - 1, None]
        functions, kept = (
            functions if mixture is None else functions @ mixture,
            len(self.law) * bool(self.names),
        )
        mixing = inverse @ torch.cat([self.law(times)[:, :kept], functions], 1)
        return replace(
            found, mixing=mixing, fields=pad(self.coefficients[:kept], (0, 0, 0, len(functions.T)))
        )

    def with_further_law(self) -> Self:
        """With a field at zero for the largest part of the named functions that the learned laws lack."""
        assert self.mixing is not None
        own = self._lacking[:, :1]
        return replace(
            self, mixing=torch.cat([self.mixing, own], 1), fields=pad(self.coefficients, (0, 0, 0, 1))
        )

    def modes(self, material: Material) -> tuple[Self, Tensor]:
        """The same motion with learned laws that are independent, the largest first; and each one's size."""
        values, fields = (
            self.law(self.scan.times),
            material.weighted(material.fields(self.basis, self.coefficients)),
        )
        in_time = torch.linalg.qr(_centred(values)).R / len(values) ** 0.5
        left, sizes, _ = torch.linalg.svd(in_time @ torch.linalg.qr(fields.T).R.T, full_matrices=False)
        mixing = torch.linalg.pinv(in_time) @ left
        whole = mixing if self.mixing is None else self.mixing @ mixing
        return replace(self, mixing=whole, fields=left.T @ in_time @ self.coefficients), sizes

    def unlearned(self) -> Self:
        """The same motion, with a field for each named function."""
        return (
            self
            if self.mixing is None
            else replace(self, mixing=None, fields=self.mixing @ self.coefficients)
        )

    def truncated(self, count: int) -> Self:
        assert self.mixing is not None
        return replace(self, mixing=self.mixing[:, :count], fields=self.coefficients[:count])

    def __str__(self) -> str:
        text = f"{self.space.kind} {self.space.nodes or ''}".strip() + " × " if self.names else "still"
        text += ", ".join(map(str, self.names)) + f" as {len(self.law)} learned" * (self.mixing is not None)
        return text + ", mass conserved" * self.conserve_mass + ", axis free" * (self.axis is not None)


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(0)


def is_drift(hypothesis: Hypothesis) -> bool:
    """Whether it is a free rigid motion along a spline."""
    return (
        hypothesis.space in (SHIFT, RIGID)
        and hypothesis.mixing is None
        and [name.kind for name in hypothesis.names] == ["spline"]
    )


def is_slow(name: Name) -> bool:
    return name.kind == "wave" and name.value < SLOW_CYCLES


def joined(names: tuple[Name, ...], new: Name) -> tuple[Name, ...]:
    """With a name added, and without those whose functions it holds."""

    def held(name: Name) -> bool:
        if new.kind == "spline":
            return name.kind in ("linear", "spline")
        return name.kind == new.kind and name.value == new.value

    finest = max([new, *filter(held, names)], key=lambda name: (name.value, name.harmonics))
    return (*(name for name in names if not held(name)), finest)
