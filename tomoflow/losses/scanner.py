"""What a scanner's beam and detector add to the line integrals."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tomoflow.data.grid import centred
from tomoflow.data.scan import Scan
from tomoflow.runtime import checks


@dataclass(frozen=True)
class Detector:
    """The forms of the beam's and the detector's faults, at any binning of one scan."""

    peak: float
    """The scan's largest line integral."""
    mean_slopes: tuple[float, float]
    """The mean derivatives of x² and of x³ over the scan, where x is the line integral over `peak`."""

    @classmethod
    def of(cls, projections: Tensor) -> "Detector":
        """The forms for a scan with these line integrals."""
        peak = float(projections.abs().max()) or 1.0
        relative = projections / peak
        slope_of_square = 2 * float(relative.mean())
        slope_of_cube = 3 * float(relative.square().mean())
        return cls(peak, (slope_of_square, slope_of_cube))

    def added(self, measured: Tensor, beam: Tensor, response: Tensor, rings: Tensor) -> Tensor:
        """The part of `measured` (view, *detector) that comes from the scanner and not from the sample.

        `beam` is (view, 1 + detector axes): a level, and the rise from centre to edge along each axis.
        `response` holds the two terms of `hardening`, and `rings` has the detector's shape.
        """
        illumination = torch.tensordot(beam.to(measured), self.beam_profiles(measured), 1)
        return illumination + self.hardening(measured, response) + rings.to(measured)

    def beam_profiles(self, measured: Tensor) -> Tensor:
        """A constant, and a ramp from −1 to 1 along each axis: (1 + detector axes, *detector)."""
        shape = measured.shape[1:]
        constant = torch.ones(shape, dtype=torch.float64)
        ramps = torch.meshgrid(*(centred(pixels, 2 / pixels) for pixels in shape), indexing="ij")
        return torch.stack([constant, *ramps]).to(measured)

    def hardening(self, measured: Tensor, response: Tensor) -> Tensor:
        """What beam hardening adds: a quadratic and a cubic term, with the coefficients in `response`.

        A linear term makes the slope average to zero over the scan. Otherwise a fit would gain by scaling
        the data down, and the noise with it.
        """
        relative = measured / self.peak
        square, cube = response.to(measured).unbind()
        linear = square * self.mean_slopes[0] + cube * self.mean_slopes[1]
        return relative * (relative * (square + relative * cube) - linear)


class ScannerFaults(nn.Module):
    """The beam's and the detector's faults as parameters, for `MotionART` or a loss of your own.

    A call gives what the faults add to the line integrals. They start at zero. Each argument after the scan
    is the standard deviation of a Gaussian prior, in line integrals, and 0 turns its fault off.

    Args:
        scan: The measured projections.
        beam: The deviation of each view's level and slopes.
        rings: The deviation of what each pixel adds to all views.
        hardening: The deviation of the two terms of the response.

    Attributes:
        beam: (view, 1 + detector axes): a level, and the rise from centre to edge along each axis.
        rings: (*detector): what each pixel adds to all views.
        response: (2,): the quadratic and the cubic term of the beam hardening.

    Raises:
        ValueError: If a deviation is negative.
    """

    measured: Tensor

    def __init__(self, scan: Scan, *, beam: float = 0.0, rings: float = 0.0, hardening: float = 0.0) -> None:
        super().__init__()
        scan.require_whole("ScannerFaults")
        measured = scan.projections.detach()
        self.register_buffer("measured", measured, persistent=False)
        self.detector = Detector.of(measured)
        self.deviations = {
            "beam": checks.not_negative(beam, "beam"),
            "rings": checks.not_negative(rings, "rings"),
            "response": checks.not_negative(hardening, "hardening"),
        }
        self.beam = nn.Parameter(measured.new_zeros(len(measured), measured.ndim), requires_grad=beam > 0)
        self.rings = nn.Parameter(torch.zeros_like(measured[0]), requires_grad=rings > 0)
        self.response = nn.Parameter(measured.new_zeros(2), requires_grad=hardening > 0)

    def forward(self) -> Tensor:
        """Computes what the faults add to the line integrals.

        Returns:
            (view, *detector), like the projections.
        """
        return self.detector.added(self.measured, self.beam, self.response, self.rings)

    def prior(self) -> Tensor:
        """Computes ½ Σ (parameter / deviation)², over the faults that are on.

        Returns:
            A scalar without a unit. Beside `L2`, weigh it by the variance of the noise.
        """
        total = self.measured.new_zeros(())
        for name, deviation in self.deviations.items():
            if deviation:
                parameter = getattr(self, name)
                total = total + (parameter / deviation).square().sum() / 2
        return total
