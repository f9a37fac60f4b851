"""The joint objective of an image and a motion, at one resolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.grid import along
from tomoflow.data.scan import Scan
from tomoflow.losses import MotionART
from tomoflow.losses.model import Model
from tomoflow.losses.variation import SoftVariation
from tomoflow.methods.motion_art.derivatives import MAX_STORED, Derivative, Explicit, Held, Implicit
from tomoflow.methods.still.linear_problem import coverage
from tomoflow.methods.still.tv import default_weight
from tomoflow.operators.differences import Differences
from tomoflow.solvers.gauss_newton import Quadratic

LinearMap = Callable[[Tensor], Tensor]

SOFTNESS = 0.03  # Of the total variation, as a share of the image's largest value.

# Stored sensitivities serve for the curvature of later steps too, within these limits.
REUSE_VIEWS_PER_LAW = 20  # At least so many views for each law.
REUSE_PARAMETERS = 6  # More than so many parameters in each law.
REUSE_TRAVEL = 0.5  # The motion has changed by less than so many voxels.

# The spectrum of the image's normal matrix, for the preconditioner.
FREQUENCY_OFFSET = 0.5  # Cycles across the grid. It keeps the spectrum finite at zero.
SPECTRUM_FLOOR = 0.3  # Times the voxels across, over the number of views.
INTERPOLATION_VARIANCE = 1 / 6  # Of the blur that linear interpolation amounts to, in squared pixels.
NYQUIST = 0.5  # Cycles per voxel.


@dataclass(frozen=True)
class _Stored:
    """Sensitivities, with the coefficients at which they were computed."""

    coefficients: Tensor
    derivative: Explicit


class Level:
    """`MotionART`, ½‖G(A(c) f − p)‖² + λ TV(f) + ½σ² prior(c), over the image f and the coefficients c.

    The `unknowns` that its methods take are f and c as one vector; see `join` and `split`.
    G blurs the residual by `blur` pixels: its finest detail shows how voxels differ from the sample, not
    how the sample moved. `strength` scales λ as in `tv`.
    """

    def __init__(self, scan: Scan, model: Model, noise: float, blur: float, strength: float) -> None:
        self.scan = scan
        self.model = model
        self.noise = noise
        self.blur = blur
        self.objective = MotionART(scan, model, blur=blur)
        self.rays = self.objective.rays
        self.differences = Differences(scan.grid)

        covered = coverage(self.rays.through(None, scan.projections))
        self.image_weight = strength * default_weight(noise, covered, scan.grid)
        self.objective.image_weight = self.image_weight
        self._data_curvature = float(covered.max()) * min(scan.grid.voxel_size)

        self._variation: SoftVariation | None = None
        self._stored: _Stored | None = None
        self._last_unknowns: Tensor | None = None
        self._last_predicted: Tensor | None = None

    def join(self, image: Tensor, coefficients: Tensor) -> Tensor:
        """The image and the coefficients as one vector, of the image's type and on its device."""
        return torch.cat([image.flatten(), coefficients.flatten().to(image)])

    def split(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and the coefficients in float64 on the CPU."""
        count = self.model.start.numel()
        image = unknowns[:-count].view(self.scan.grid.shape)
        coefficients = unknowns[-count:].view_as(self.model.start).cpu().double()
        return image, coefficients

    def travel(self, before: Tensor, after: Tensor) -> float:
        """About how far the sample moves from one set of unknowns to another, as a length."""
        return self.model.travel(self.split(after)[1] - self.split(before)[1])

    def predicted(self, unknowns: Tensor) -> Tensor:
        """G A(c) f. The last one is kept, since a step's trial is the next step's start."""
        if self._last_predicted is None or self._last_unknowns is not unknowns:
            self._last_predicted = self.objective.marched(*self.split(unknowns))
            self._last_unknowns = unknowns
        return self._last_predicted

    def residual(self, unknowns: Tensor) -> Tensor:
        """G (A(c) f − p), with zeros on masked pixels."""
        return self.scan.masked(self.predicted(unknowns) - self.objective.measured)

    def terms(self, unknowns: Tensor) -> dict[str, float]:
        """The objective and its terms, by name."""
        return self.objective.terms(*self.split(unknowns), predicted=self.predicted(unknowns)).numbers()

    def whitening(self, unknowns: Tensor, hold_motion: bool) -> tuple[LinearMap, LinearMap]:
        """Square roots of the preconditioners of the image and of the motion."""
        image, coefficients = self.split(unknowns)
        variation = self._reweigh(unknowns)
        _, derivative = self._derivatives(image, coefficients, hold_motion)
        of_image = self._image_preconditioner(variation, power=0.5)
        of_motion = derivative.inverse_normal(self.objective.motion_weight, root=True)
        return of_image, of_motion

    def quadratic(self, unknowns: Tensor, hold_motion: bool) -> Quadratic:
        """The Gauss-Newton approximation of the objective about `unknowns`."""
        image, coefficients = self.split(unknowns)
        residual = self.residual(unknowns)
        project = self.model.operator(self.rays, coefficients, image)
        blurs = self.objective.blurs
        transposed_blurs = [matrix.T for matrix in blurs]
        variation = self._reweigh(unknowns)
        motion_weight = self.objective.motion_weight
        exact, approximate = self._derivatives(image, coefficients, hold_motion)
        precondition_image = self._image_preconditioner(variation)
        precondition_motion = approximate.inverse_normal(motion_weight)

        def pull_back(derivative: Derivative, misfit: Tensor, slope: Tensor, departure: Tensor) -> Tensor:
            """Takes a vector for each of the three terms back to the unknowns, and sums them."""
            misfit = along(misfit, transposed_blurs)
            by_motion = derivative.T(misfit) + motion_weight * self.model.precision(departure)
            by_image = project.T(misfit) + self.image_weight * self.differences.T(slope)
            return self.join(by_image, by_motion)

        def value(trial: Tensor) -> float:
            return self.terms(trial)["objective"]

        def curvature(step: Tensor) -> Tensor:
            image_step, motion_step = self.split(step)
            misfit = self.scan.masked(along(project(image_step) + approximate(motion_step), blurs))
            slope = variation.curvature(self.differences(image_step))
            return pull_back(approximate, misfit, slope, motion_step)

        def precondition(gradient: Tensor) -> Tensor:
            by_image, by_motion = self.split(gradient)
            return self.join(precondition_image(by_image), precondition_motion(by_motion))

        gradient = pull_back(exact, residual, variation.normal, coefficients - self.model.start)
        return Quadratic(value, gradient, curvature, precondition)

    def _reweigh(self, unknowns: Tensor) -> SoftVariation:
        """Sets the objective's softness and σ² for steps from `unknowns`, and returns the softened TV."""
        image, _ = self.split(unknowns)
        residual = self.residual(unknowns)
        self.objective.softness = SOFTNESS * float(image.abs().max())
        # While the misfit is above the noise, the prior keeps the motion from chasing it.
        self.objective.motion_weight = max(self.noise**2, float(self.scan.share.mean(residual.square())))
        self._variation = SoftVariation(self.differences(image), self.objective.softness, self._variation)
        return self._variation

    def _derivatives(
        self, image: Tensor, coefficients: Tensor, hold_motion: bool
    ) -> tuple[Derivative, Derivative]:
        """The derivative for the gradient, which must be exact, and one for the curvature, which need not."""
        if hold_motion:
            held = Held(coefficients)
            return held, held
        if coefficients.shape[1] > MAX_STORED:
            implicit = Implicit(self.model, self.rays, image, coefficients)
            return implicit, implicit
        if self._stored is not None and self._may_reuse(self._stored, coefficients):
            return Implicit(self.model, self.rays, image, coefficients), self._stored.derivative
        explicit = Explicit(self.model, self.rays, image, coefficients)
        self._stored = _Stored(coefficients, explicit)
        return explicit, explicit

    def _may_reuse(self, stored: _Stored, coefficients: Tensor) -> bool:
        """Whether stored sensitivities are still near enough to give the curvature at `coefficients`."""
        laws, parameters = coefficients.shape
        # A law of few views leaves motion along their rays unseen, in directions that turn with every step.
        if laws > self.scan.geometry.views / REUSE_VIEWS_PER_LAW or parameters <= REUSE_PARAMETERS:
            return False
        travel = self.model.travel(coefficients - stored.coefficients)
        return travel < REUSE_TRAVEL * min(self.scan.grid.voxel_size)

    def _image_preconditioner(self, variation: SoftVariation, power: float = 1) -> LinearMap:
        """The image's normal matrix to the −`power`, taken as a convolution in each slice: a ramp filter."""
        grid = self.scan.grid
        plane = grid.shape[-2:]
        size = max(plane)
        frequency = torch.hypot(torch.fft.fftfreq(plane[0])[:, None], torch.fft.rfftfreq(plane[1]))

        # Where the views no longer overlap in frequency, the spectrum stops falling.
        floor = SPECTRUM_FLOOR * size / self.scan.geometry.views
        spectrum = 1 / (math.pi * (frequency + FREQUENCY_OFFSET / size)) + floor
        blur_variance = self.blur**2 + INTERPOLATION_VARIANCE
        spectrum *= (-((2 * math.pi * frequency) ** 2) * blur_variance).exp()

        # The spectrum of the Laplacian in the plane, plus a constant for a third axis.
        laplacian = 4 * (math.pi * frequency.clamp(max=NYQUIST)).sin() ** 2 + grid.ndim - 2
        variation_curvature = self.image_weight * float(variation.size.reciprocal().mean())

        normal = self._data_curvature * spectrum + variation_curvature * laplacian
        inverse = normal.pow(-power).to(variation.size)
        return lambda gradient: torch.fft.irfft2(torch.fft.rfft2(gradient) * inverse, plane)
