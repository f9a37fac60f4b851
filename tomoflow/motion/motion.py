"""A motion with its coefficients."""

import torch
from torch import Tensor, nn

from tomoflow.data.grid import Grid
from tomoflow.motion.bases import Basis, Global
from tomoflow.motion.deformation import Deformation
from tomoflow.motion.laws import Law
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array


class Motion(nn.Module):
    """The displacement u(x, t) = Σ law_k(t) · field_k(x). The object at time t is f(x + u(x, t)).

    `coefficients` is a parameter of shape (law, *basis.shape(grid)), zero unless given. With
    `conserve_mass` the object is also weighted by det(I + ∇u), so that it densifies as it shrinks.
    """

    def __init__(
        self,
        grid: Grid,
        basis: Basis,
        law: Law,
        coefficients: Array | None = None,
        *,
        conserve_mass: bool = False,
    ) -> None:
        super().__init__()
        for value, kind, example in (
            (grid, Grid, "scan.grid"),
            (basis, Basis, "bases.Mesh(nodes=3)"),
            (law, Law, "laws.Linear()"),
        ):
            if not isinstance(value, kind):
                raise TypeError(f"expected a {kind.__name__} such as {example}, but got {value!r}")
        self.grid, self.basis, self.law, self.conserve_mass = grid, basis, law, conserve_mass
        shape = (len(law), *basis.shape(grid))
        start = torch.zeros(shape) if coefficients is None else checks.as_tensor(coefficients, "coefficients")
        if start.shape != shape:
            raise ValueError(
                f"{basis} with {law} needs coefficients of shape {shape}, not {tuple(start.shape)}"
            )
        self.coefficients = nn.Parameter(checks.finite(start, "coefficients").detach().clone())

    def displacement(
        self, time: Array, grid: Grid | None = None, *, coefficients: Array | None = None
    ) -> Tensor:
        """(component, *shape) in lengths, on the motion's grid or another.

        Several times lead as a batch. Before them comes any batch of `coefficients`, which stand in for the
        motion's own.
        """
        time, c, grid = checks.as_precise(time, "time"), self.given(coefficients), grid or self.grid
        with torch.autocast(c.device.type, enabled=False):
            field = self.basis.displacement(self.basis.mixed(self.law(time), c, self.grid), self.grid, grid)
        return field.reshape(*c.shape[: -self.coefficients.ndim], *time.shape, grid.ndim, *grid.shape)

    forward = displacement

    def given(self, coefficients: Array | None) -> Tensor:
        """Coefficients that fit this motion after any batch dimensions, or else its own."""
        if coefficients is None:
            return self.coefficients
        return checks.ending_in(coefficients, tuple(self.coefficients.shape), "coefficients")

    def deformation(self, weights: Tensor, coefficients: Tensor) -> Deformation:
        """What the projector needs, for any `coefficients` under the laws' `weights` (view, law)."""
        with torch.autocast(coefficients.device.type, enabled=False):
            deformation = self.basis.deformation(weights, coefficients, self.grid)
        return deformation._replace(conserve_mass=self.conserve_mass)

    def amplitudes(self, times: Tensor) -> Tensor:
        """The laws at the times of a scan's views, (view, law)."""
        return self.law.evaluate(times)

    def matrices(self, times: Tensor) -> Tensor:
        """(time, component, ndim + 1) in float64. A rigid or affine displacement is `matrix @ (x, 1)`."""
        if not isinstance(self.basis, Global):
            raise ValueError(f"{self} bends straight lines; only a rigid or affine motion will do here")
        return self.basis.matrix(torch.tensordot(self.law(times), self.coefficients.cpu().double(), 1))

    def with_coefficients(self, coefficients: Tensor) -> "Motion":
        """A new motion of the same kind."""
        return Motion(self.grid, self.basis, self.law, coefficients, conserve_mass=self.conserve_mass)

    def extra_repr(self) -> str:
        return f"{self.basis}, {self.law}" + ", conserve_mass=True" * self.conserve_mass
