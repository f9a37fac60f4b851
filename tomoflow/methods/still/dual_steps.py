"""The step sizes for the data's dual variable in `tv`. They set its speed, and not its answer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tomoflow.data.scan import Scan
from tomoflow.methods.still.linear_problem import ray_weights
from tomoflow.operators.projection import Projection

EVEN_STEP = 0.05  # Of a ray that crosses the whole grid.
DETAIL_STEP = 0.3  # The same for the finest detail, where the steps follow the frequency.
MOST_COMPARED_VIEWS = 128


@dataclass(frozen=True)
class EvenSteps:
    """One step for each ray (Pock and Chambolle, 2011), which suits a start from nothing."""

    balance: float
    """The image's steps are one over this, times the coverage."""
    steps: Tensor

    @classmethod
    def of(cls, A: Projection, scan: Scan, subsets: list[slice]) -> "EvenSteps":
        balance = EVEN_STEP * max(scan.grid.extent)
        return cls(balance, balance * ray_weights(A))

    def damped(self, values: Tensor, views: slice) -> Tensor:
        """Σ (1 + Σ)⁻¹ times the `values` of some of this process's views, for the steps Σ."""
        steps = self.steps[views]
        return values * steps / (1 + steps)


@dataclass(frozen=True)
class RampSteps:
    """One step for each frequency along the rows, which suits a start that lacks only the detail.

    All views of a subset see the same low frequencies of the image, but each sees high ones of its own. So
    the steps can rise with the frequency, as the ramp filter does, while those of the image stay as long.
    """

    balance: float
    dampings: Tensor
    """(frequency,)"""

    @classmethod
    def of(cls, A: Projection, scan: Scan, subsets: list[slice]) -> "RampSteps":
        geometry = scan.geometry
        cycles = torch.arange(geometry.detector[-1] // 2 + 1)
        gains = 1 / _shared_part(geometry.angles.detach()[subsets[0]], cycles)
        lowest_step = DETAIL_STEP / float(gains[-1])
        balance = lowest_step * max(scan.grid.extent)
        steps = gains * balance / max(scan.grid.extent[-2:])
        return cls(balance, (steps / (1 + steps)).to(scan.projections))

    def damped(self, values: Tensor, views: slice) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(values) * self.dampings, values.shape[-1])


def _shared_part(angles: Tensor, cycles: Tensor) -> Tensor:
    """For waves of so many `cycles` across the detector, the largest share of the views that see one.

    It is doubled, since the rays of a fan or through a motion are not quite at their view's angle.
    """
    compared = angles[:: len(angles) // MOST_COMPARED_VIEWS + 1]
    apart = (compared[:, None] - compared).sin().abs()
    shares = torch.stack([(1 / (1 + (2 * count * apart) ** 2)).mean(1).max() for count in cycles])
    return (2 * shares).clamp(max=1)
