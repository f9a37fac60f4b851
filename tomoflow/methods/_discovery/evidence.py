"""A residual as a quadratic in each view's motion, with the image held."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomoflow.grid import along
from tomoflow.losses import MotionART
from tomoflow.methods import _axis
from tomoflow.methods._derivatives import Explicit
from tomoflow.methods._discovery.hypothesis import Hypothesis


@dataclass(frozen=True)
class Evidence:
    """Moving some fields by `a` in one view changes its squared residual by aᵀ gram a − 2 aᵀ pull."""

    times: Tensor
    grams: Tensor
    pulls: Tensor
    total: float
    """The squared residual."""

    @classmethod
    def of(
        cls,
        hypothesis: Hypothesis,
        extra: Tensor | None,
        residual: Tensor,
        objective: MotionART,
        image: Tensor,
        views: Tensor,
    ) -> Self:
        """For the hypothesis's own fields, followed by any `extra` ones. `views` are the objective's."""
        scan, own = hypothesis.scan, hypothesis.coefficients
        fields = own if extra is None else torch.cat([own, extra])
        model, values = (
            hypothesis.of_amplitudes(hypothesis.law(scan.times), fields),
            torch.eye(len(own), len(fields)).double(),
        )
        if hypothesis.axis is not None:
            model, values = _axis.with_axis(model, scan), torch.block_diag(values, hypothesis.axis[None])
        S = Explicit(model[views], objective.rays, image, values).sensitivities[:, : len(fields)]
        S = along(S.unflatten(2, residual.shape[1:]), objective.blurs).flatten(2).double()
        r = residual.flatten(1).double()
        return cls(
            scan.times[views], (S @ S.mT).cpu(), (S @ r[..., None])[..., 0].cpu(), float(r.square().sum())
        )

    def within(self, views: Tensor | slice, fields: slice) -> Self:
        return replace(
            self,
            times=self.times[views],
            grams=self.grams[views][:, fields, fields],
            pulls=self.pulls[views][:, fields],
        )

    def gains(self, functions: Tensor) -> Tensor:
        """The share of the squared residual that each set of `functions` (set, view, function) removes."""
        normal, pull = self._normal(functions, functions), (functions.mT @ self.pulls).flatten(1)
        return (pull * solved(normal, pull)).sum(1) / (self.total or 1)

    def beyond(self, functions: Tensor, known: Tensor) -> Tensor:
        """`gains` of what is new in the functions, where the `known` (view, function) may adjust too."""
        count, size = functions.shape[2], self.pulls.shape[1]
        known, sizes, _ = torch.linalg.svd(known, full_matrices=False)
        known = known[:, sizes > 1e-6 * sizes[0]]
        normal, pull = self._normal(known[None], known[None])[0], (known.T @ self.pulls).flatten()
        whitening = torch.linalg.inv(
            torch.linalg.cholesky(
                normal + 1e-4 * normal.diagonal().diag() + 1e-200 * torch.eye(len(normal)).double()
            )
        )
        cross = whitening @ self._normal(known.expand(len(functions), -1, -1), functions)
        own = self._normal(functions, functions)
        # What is nearly known already would be magnified into any shape, so it is damped.
        rest = own - cross.mT @ cross + 0.01 * own.diagonal(dim1=1, dim2=2).diag_embed()
        pull = (functions.mT @ self.pulls).view(-1, count * size) - cross.mT @ (whitening @ pull)
        return (pull * solved(rest, pull)).sum(1) / (self.total or 1)

    def _normal(self, left: Tensor, right: Tensor) -> Tensor:
        pairs, size = (left[..., None] * right[..., None, :]).flatten(2).mT, self.pulls.shape[1]
        blocks = (pairs @ self.grams.flatten(1)).view(len(left), left.shape[2], right.shape[2], size, size)
        return blocks.transpose(2, 3).flatten(3).flatten(1, 2)


def solved(normal: Tensor, pull: Tensor) -> Tensor:
    scale = normal.diagonal(dim1=-2, dim2=-1).clamp(min=1e-300).rsqrt()
    damped = normal * scale[..., None] * scale[..., None, :] + 1e-6 * torch.eye(pull.shape[-1])
    return torch.linalg.solve(damped, pull * scale) * scale
