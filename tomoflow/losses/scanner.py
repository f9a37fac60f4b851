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
    """Of the square and the cube of the line integrals over `peak`."""

    @classmethod
    def of(cls, projections: Tensor) -> "Detector":
        peak = float(projections.abs().max()) or 1.0
        relative = projections / peak
        return cls(peak, (2 * float(relative.mean()), 3 * float(relative.square().mean())))

    def added(self, measured: Tensor, beam: Tensor, response: Tensor, rings: Tensor) -> Tensor:
        """The part of `measured` (view, *detector) that is not the sample's.

        `beam` is (view, 1 + detector axes): a level, and the rise from centre to edge along each axis.
        `response` holds the two terms of `hardening`, and `rings` has the detector's shape.
        """
        lit = torch.tensordot(beam.to(measured), self.beam_profiles(measured), 1)
        return lit + self.hardening(measured, response) + rings.to(measured)

    def beam_profiles(self, measured: Tensor) -> Tensor:
        """(1 + detector axes, *detector): a constant, and a ramp from −1 to 1 along each axis."""
        shape = measured.shape[1:]
        ramps = torch.meshgrid(*(centred(n, 2 / n) for n in shape), indexing="ij")
        return torch.stack([torch.ones(shape, dtype=torch.float64), *ramps]).to(measured)

    def hardening(self, measured: Tensor, response: Tensor) -> Tensor:
        """A quadratic and a cubic term, whose slopes average to zero over the scan.

        Otherwise a fit would gain by scaling the data down, and the noise with it.
        """
        relative = measured / self.peak
        square, cube = response.to(measured).unbind()
        linear = square * self.mean_slopes[0] + cube * self.mean_slopes[1]
        return relative * (relative * (square + relative * cube) - linear)


class ScannerFaults(nn.Module):
    """The beam's and the detector's faults as parameters, for `MotionART` or a loss of your own.

    A call gives what they add to the line integrals, in the shape of the projections. They start at zero.
    The parameters are `beam` (view, 1 + detector axes), `rings` (*detector) and `response` (2,), as for
    `Detector.added`.

    Args:
        scan: The measured projections.
        beam: The prior's standard deviation of each view's level and slopes, in line integrals.
        rings: The same for what each pixel adds to all views.
        hardening: The same for the two terms of the response. A deviation of 0 turns its term off.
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
        return self.detector.added(self.measured, self.beam, self.response, self.rings)

    def prior(self) -> Tensor:
        """½ Σ (parameter / deviation)². Beside `L2`, weigh it by the variance of the noise."""
        total = self.measured.new_zeros(())
        for name, deviation in self.deviations.items():
            if deviation:
                total = total + (getattr(self, name) / deviation).square().sum() / 2
        return total
