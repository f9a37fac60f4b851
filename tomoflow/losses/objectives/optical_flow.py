"""The joint objective of frames and flow of Burger et al. (2017), equation 17."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from tomoflow.data.grid import Grid, sent
from tomoflow.data.scan import Scan, nearest, time_steps
from tomoflow.losses.data import L1, L2, DataTerm, root, rounded
from tomoflow.losses.objectives.terms import Terms, Views, picked, stand_in
from tomoflow.losses.variation import total_variation
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.transport import Linearised, Transport, Warped
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

FIDELITIES = {"l1": 1, "l2": 2}


class OpticalFlow(nn.Module):
    """Σ w |A u − m|ᵖ / p + α TV(u) + γ ‖u[i + 1] − u[i] + ∇u[i] · v[i] − S[i]‖₁ + β TV(v) + δ ‖S‖.

    It is the negative log posterior of the paper's state-space model, up to a constant. Lengths count in
    voxels, and intensities in units of `scale`.

    `steps` are as in `methods.optical_flow`. w is `data_weight`, one or one per view; α, β, γ and δ are
    `image_weight`, `flow_weight`, `coupling` and `source_weight`. ‖S‖ sums the norms of each voxel's
    course in time, so that sources are few in space. `continuity` puts ∇ · (u v) in place of ∇u · v, and
    `warping` compares warped frames instead of linearising. Mismatches below `rounding`, and gradients of the
    flow below `flow_rounding`, count quadratically (Huber). `softness` rounds every kink, for optimisers
    that need a smooth function.
    """

    def __init__(
        self,
        scan: Scan,
        steps: int | Array | None = None,
        *,
        fidelity: str = "l1",
        data_weight: Array = 1.0,
        image_weight: float = 0.1,
        flow_weight: float = 0.2,
        coupling: float = 0.5,
        source_weight: float = 0.1,
        continuity: bool = False,
        warping: bool = False,
        rounding: float = 0.0,
        flow_rounding: float = 0.0,
        softness: float = 0.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.scan, self.frame_times = scan, time_steps(scan.times, steps)
        self.power = FIDELITIES[checks.one_of(fidelity, FIDELITIES, "fidelity")]
        weights = checks.as_precise(data_weight, "data_weight").reshape(-1)
        if len(weights) not in (1, len(scan.times)) or (weights <= 0).any():
            raise ValueError(
                f"data_weight must be one positive number, or one for each of {len(scan.times)} views"
            )
        per_view = weights.expand(len(scan.times))[scan.share.own]
        self.data_weight = per_view.reshape(-1, *[1] * len(scan.geometry.detector))
        self.image_weight = checks.positive(image_weight, "image_weight")
        self.flow_weight = checks.positive(flow_weight, "flow_weight")
        self.coupling = checks.positive(coupling, "coupling")
        self.source_weight = checks.positive(source_weight, "source_weight")
        self.continuity, self.warping = continuity, warping
        self.rounding, self.flow_rounding = rounding, flow_rounding
        self.softness = checks.not_negative(softness, "softness")
        self.scale, self.voxel = checks.positive(scale, "scale"), min(scan.grid.voxel_size)
        self.grid = Grid(scan.grid.shape, [size / self.voxel for size in scan.grid.voxel_size])
        self._rays = Rays.of(scan)

    def forward(
        self, frames: Tensor, flow: Tensor, source: Tensor | None = None, *, views: Views = None
    ) -> Terms:
        """The arguments have the shapes that a `SequenceResult` gives them. `views` picks a mini-batch."""
        steps, shape = len(self.frame_times), self.grid.shape
        u = checks.shaped(frames, (steps, *shape), "frames") / self.scale
        v = checks.shaped(flow, (steps - 1, len(shape), *shape), "flow").to(u) / self.voxel
        A, m = self.measurement(u)
        held = self.scan.share.local(views)
        weights = sent(picked(self.data_weight, held), u) * stand_in(len(self.scan.times), views)
        predicted, soft = (A if views is None else A[views])(u), self.softness
        data: DataTerm = L2() if self.power == 2 else L1(soft)
        terms = Terms(
            data=self.scan.share.summed(data(predicted, picked(m, held), weights)),
            image_variation=self.image_weight * total_variation(u, self.grid, soft),
            flow_variation=self.flow_weight * total_variation(v, self.grid, max(self.flow_rounding, soft)),
        )
        S = torch.zeros_like(u[1:])
        if source is not None:
            S = checks.shaped(source, (steps - 1, *shape), "source") / self.scale
            terms["source"] = self.source_weight * len(S) * rounded(root(S.square().mean(0)), soft).sum()
        mismatch = rounded(self.transport(v)(u) - S, max(self.rounding, soft)).sum()
        return Terms(terms, transport=self.coupling * mismatch)

    def measurement(self, like: Tensor) -> tuple[Projection, Tensor]:
        """A and m, in voxels and units of `scale`."""
        frames = nearest(self.frame_times, self.scan.times)
        A = self._rays.through(None, like).of_sequence(frames, len(self.frame_times))
        m = self.scan.masked(self.scan.projections).to(like) / self.voxel / self.scale
        return replace(A, lengths=A.lengths / self.voxel), m

    def transport(self, flow: Tensor) -> Transport:
        """For a flow in voxels."""
        return (Warped if self.warping else Linearised)(self.grid, flow, self.continuity)
