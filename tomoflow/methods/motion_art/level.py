"""The joint objective of an image and a motion, at one resolution."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.losses import MotionART
from tomoflow.losses.model import Model
from tomoflow.losses.variation import SoftVariation
from tomoflow.methods.motion_art.derivatives import MOST_STORED, Derivative, Explicit, Implicit
from tomoflow.methods.still.linear_problem import coverage
from tomoflow.methods.still.tv import default_weight
from tomoflow.operators.differences import Differences
from tomoflow.solvers.gauss_newton import Quadratic

SOFTNESS = 0.03  # Of the total variation, as a share of the image's largest value.
VIEWS_PER_LAW = 20
STALE = 0.5  # Voxels that the motion may change before stored sensitivities are computed again.


class Level:
    """`MotionART`, ½‖G(A(c) f − p)‖² + λ TV(f) + ½σ² prior(c), over the image f and c as one vector.

    G blurs the residual by `blur` pixels: its finest detail shows how voxels differ from the sample, not
    how the sample moved. `strength` scales λ as in `tv`.
    """

    def __init__(self, scan: Scan, model: Model, noise: float, blur: float, strength: float) -> None:
        self.scan, self.model, self.noise, self.blur = scan, model, noise, blur
        self.objective, self.differences = MotionART(scan, model, blur=blur), Differences(scan.grid)
        self.rays, self.blurs = self.objective.rays, self.objective.blurs
        covered = coverage(self.rays.through(None, scan.projections))
        self.weight = self.objective.image_weight = strength * default_weight(noise, covered, scan.grid)
        self.stiffness = float(covered.max()) * min(scan.grid.voxel_size)
        self._variation: SoftVariation | None = None
        self._stored: tuple[Tensor, Explicit] | None = None
        self._derivative: Derivative = _Held(model.start)
        self._predicted: tuple[Tensor, Tensor] | None = None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        count = self.model.start.numel()
        return x[:-count].view(self.scan.grid.shape), x[-count:].view_as(self.model.start).cpu().double()

    def join(self, image: Tensor, coefficients: Tensor) -> Tensor:
        return torch.cat([image.flatten(), coefficients.flatten().to(image)])

    def predicted(self, x: Tensor) -> Tensor:
        """G A(c) f. The last one is kept, since a step's trial is the next step's start."""
        if self._predicted is None or self._predicted[0] is not x:
            self._predicted = x, self.objective.marched(*self.split(x))
        return self._predicted[1]

    def residual(self, x: Tensor) -> Tensor:
        return self.scan.masked(self.predicted(x) - self.objective.measured)

    def terms(self, x: Tensor) -> dict[str, float]:
        return self.objective.terms(*self.split(x), predicted=self.predicted(x)).numbers()

    def whitening(self, x: Tensor, hold_motion: bool) -> list[Callable[[Tensor], Tensor]]:
        """For the image and for the motion, a square root of the preconditioner."""
        (f, c), variation = self.split(x), self._weigh(x)
        J = _Held(c) if hold_motion else self._derivatives(f, c)[1]
        return [
            self._image_preconditioner(variation, 0.5),
            J.inverse_normal(self.objective.motion_weight, root=True),
        ]

    def quadratic(self, x: Tensor, hold_motion: bool) -> Quadratic:
        model, D, (f, c), residual = self.model, self.differences, self.split(x), self.residual(x)
        A, unblurs = model.operator(self.rays, c, f), [matrix.T for matrix in self.blurs]
        variation, variance = self._weigh(x), self.objective.motion_weight
        exact, J = (_Held(c), _Held(c)) if hold_motion else self._derivatives(f, c)
        self._derivative = J
        ramp, inverse = self._image_preconditioner(variation), J.inverse_normal(variance)

        def pulled_back(derivative: Derivative, misfit: Tensor, slope: Tensor, departure: Tensor) -> Tensor:
            misfit = along(misfit, unblurs)
            by_motion = derivative.T(misfit) + variance * model.precision(departure)
            return self.join(A.T(misfit) + self.weight * D.T(slope), by_motion)

        def curvature(step: Tensor) -> Tensor:
            df, dc = self.split(step)
            return pulled_back(
                J, self.scan.masked(along(A(df) + J(dc), self.blurs)), variation.curvature(D(df)), dc
            )

        def precondition(gradient: Tensor) -> Tensor:
            by_image, by_motion = self.split(gradient)
            return self.join(ramp(by_image), inverse(by_motion))

        gradient = pulled_back(exact, residual, variation.normal, c - model.start)
        return Quadratic(lambda point: self.terms(point)["objective"], gradient, curvature, precondition)

    def _weigh(self, x: Tensor) -> SoftVariation:
        """Sets the objective's softness and σ² for steps from `x`."""
        f, residual, objective = self.split(x)[0], self.residual(x), self.objective
        objective.softness = SOFTNESS * float(f.abs().max())
        # While the misfit is above the noise, the prior keeps the motion from chasing it.
        objective.motion_weight = max(self.noise**2, float(self.scan.share.mean(residual.square())))
        self._variation = SoftVariation(self.differences(f), objective.softness, self._variation)
        return self._variation

    def _derivatives(self, f: Tensor, c: Tensor) -> tuple[Derivative, Derivative]:
        """J for the gradient, which must be current, and J for the curvature, which need only be near."""
        if c.shape[1] > MOST_STORED:
            return (current := Implicit(self.model, self.rays, f, c)), current
        # A law of few views leaves motion along their rays unseen, in directions that turn with every step.
        well_seen = len(c) <= self.scan.geometry.views / VIEWS_PER_LAW and c.shape[1] > 6
        if (
            well_seen
            and self._stored
            and self.model.travel(c - self._stored[0]) < STALE * min(self.scan.grid.voxel_size)
        ):
            return Implicit(self.model, self.rays, f, c), self._stored[1]
        self._stored = c, Explicit(self.model, self.rays, f, c)
        return self._stored[1], self._stored[1]

    def _image_preconditioner(self, variation: SoftVariation, power: float = 1) -> Callable[[Tensor], Tensor]:
        """The inverse of the image's normal matrix, taken as a convolution in each slice: a ramp."""
        grid = self.scan.grid
        plane, size = grid.shape[-2:], max(grid.shape[-2:])
        k = torch.hypot(torch.fft.fftfreq(plane[0])[:, None], torch.fft.rfftfreq(plane[1]))
        # Where the views no longer overlap in frequency, the spectrum stops falling.
        spectrum = 1 / (math.pi * (k + 0.5 / size)) + 0.3 * size / self.scan.geometry.views
        # Linear interpolation blurs too, with a variance of 1/6.
        spectrum *= (-((2 * math.pi * k) ** 2) * (self.blur**2 + 1 / 6)).exp()
        laplacian = 4 * (math.pi * k.clamp(max=0.5)).sin() ** 2 + grid.ndim - 2
        symbol = (
            self.stiffness * spectrum + self.weight * float(variation.size.reciprocal().mean()) * laplacian
        )
        inverse = symbol.pow(-power).to(variation.size)
        return lambda gradient: torch.fft.irfft2(torch.fft.rfft2(gradient) * inverse, plane)


class _Held:
    """The derivative by a motion that may not change."""

    def __init__(self, coefficients: Tensor) -> None:
        self.zero = torch.zeros_like(coefficients)

    def __call__(self, change: Tensor) -> Tensor:
        return torch.zeros(())

    def T(self, projections: Tensor) -> Tensor:
        return self.zero

    def inverse_normal(self, prior_weight: float, root: bool = False) -> Callable[[Tensor], Tensor]:
        return torch.zeros_like
