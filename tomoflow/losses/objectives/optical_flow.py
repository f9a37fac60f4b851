"""The joint objective of frames and flow of Burger et al. (2017), equation 17."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from tomoflow.data.grid import Grid, sent
from tomoflow.data.scan import Scan, nearest, time_steps
from tomoflow.losses.data import L1, L2, DataTerm, root, rounded
from tomoflow.losses.objectives.terms import Terms, Views, batch_weight, picked
from tomoflow.losses.variation import total_variation
from tomoflow.operators.projection import Projection, Rays
from tomoflow.operators.transport import Linearised, Transport, Warped
from tomoflow.runtime import checks
from tomoflow.runtime.checks import Array

FIDELITIES = {"l1": 1, "l2": 2}  # The power of the misfit in each data term.


class OpticalFlow(nn.Module):
    """The objective of frames u, a flow v and a source S, given measured projections m.

        Σ w |A u − m|ᵖ / p + α TV(u) + γ ‖u[i + 1] − u[i] + ∇u[i] · v[i] − S[i]‖₁ + β TV(v) + δ ‖S‖

    It is the negative log posterior of the state-space model of Burger et al. (2017), up to a constant. In
    the formula, lengths count in voxels and intensities in units of `scale`. ‖S‖ sums the norms of each
    voxel's course in time, so that sources are few in space.

    Args:
        scan: The measured projections.
        steps: The number of equal time steps to cut the scan into, or the times of the frames. By default
            each distinct time of the scan has a frame.
        fidelity: 'l1' for p = 1, or 'l2' for p = 2.
        data_weight: w, one positive number or one for each view.
        image_weight: α, the weight of the frames' total variation.
        flow_weight: β, the weight of the flow's total variation.
        coupling: γ, the weight of the transport term, which ties each frame to the next.
        source_weight: δ, the weight of the source.
        continuity: Whether to conserve mass instead of brightness, with ∇ · (u v) in place of ∇u · v.
        warping: Whether to compare warped frames instead of linearising the transport.
        rounding: Below this, a mismatch of the transport counts quadratically (Huber). In units of `scale`.
        flow_rounding: The same for the gradients of the flow, in voxels per voxel.
        softness: Rounds every kink up to this size, for optimisers that need a smooth function.
        scale: The intensity that counts as 1, in the unit of the frames.

    Raises:
        ValueError: If the scan has a single time, `fidelity` is unknown, or a weight is not positive.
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
        self.scan = scan
        self.frame_times = time_steps(scan.times, steps)
        self.power = FIDELITIES[checks.one_of(fidelity, FIDELITIES, "fidelity")]
        self.data_weight = _weights_per_view(data_weight, scan)
        self.image_weight = checks.positive(image_weight, "image_weight")
        self.flow_weight = checks.positive(flow_weight, "flow_weight")
        self.coupling = checks.positive(coupling, "coupling")
        self.source_weight = checks.positive(source_weight, "source_weight")
        self.continuity = continuity
        self.warping = warping
        self.rounding = rounding
        self.flow_rounding = flow_rounding
        self.softness = checks.not_negative(softness, "softness")
        self.scale = checks.positive(scale, "scale")
        self.voxel = min(scan.grid.voxel_size)
        self.grid = Grid(scan.grid.shape, [size / self.voxel for size in scan.grid.voxel_size])
        self._rays = Rays.of(scan)

    def forward(
        self, frames: Tensor, flow: Tensor, source: Tensor | None = None, *, views: Views = None
    ) -> Terms:
        """Evaluates the objective, for arguments as a `SequenceResult` holds them.

        Args:
            frames: (step, *grid.shape), in attenuation per length.
            flow: (step − 1, component, *grid.shape): how far the material moves from each frame to the next,
                in the scan's unit of length.
            source: (step − 1, *grid.shape): what each step gains beyond the flow, in the unit of the frames.
            views: A mini-batch, as indices, a mask or a slice. It is scaled to stand for all views.

        Returns:
            The terms 'data', 'image_variation', 'flow_variation' and 'transport', and 'source' if one is
            given.
        """
        steps = len(self.frame_times)
        shape = self.grid.shape
        softness = self.softness
        u = checks.shaped(frames, (steps, *shape), "frames") / self.scale
        v = checks.shaped(flow, (steps - 1, len(shape), *shape), "flow").to(u) / self.voxel

        terms = Terms(data=self._misfit(u, views))
        terms["image_variation"] = self.image_weight * total_variation(u, self.grid, softness)
        flow_rounding = max(self.flow_rounding, softness)
        terms["flow_variation"] = self.flow_weight * total_variation(v, self.grid, flow_rounding)

        S = torch.zeros_like(u[1:])
        if source is not None:
            S = checks.shaped(source, (steps - 1, *shape), "source") / self.scale
            norms_in_time = root(S.square().mean(0))
            terms["source"] = self.source_weight * len(S) * rounded(norms_in_time, softness).sum()

        mismatch = self.transport(v)(u) - S
        terms["transport"] = self.coupling * rounded(mismatch, max(self.rounding, softness)).sum()
        return terms

    def measurement(self, like: Tensor) -> tuple[Projection, Tensor]:
        """Gives A and m of the formula, for lengths in voxels and intensities in units of `scale`.

        Args:
            like: A tensor with the type and device of the frames.

        Returns:
            The map from frames to projections, in which each view sees the frame nearest in time, and the
            masked projections (view, *detector).
        """
        frame_of_view = nearest(self.frame_times, self.scan.times)
        projection = self._rays.through(None, like).of_sequence(frame_of_view, len(self.frame_times))
        measured = self.scan.masked(self.scan.projections).to(like) / self.voxel / self.scale
        return replace(projection, lengths=projection.lengths / self.voxel), measured

    def transport(self, flow: Tensor) -> Transport:
        """Gives the linear map from frames to the change between them that a flow does not explain.

        Args:
            flow: (step − 1, component, *grid.shape), in voxels.

        Returns:
            The map, from (step, *grid.shape) to (step − 1, *grid.shape).
        """
        if self.warping:
            return Warped(self.grid, flow, self.continuity)
        return Linearised(self.grid, flow, self.continuity)

    def _misfit(self, frames: Tensor, views: Views) -> Tensor:
        """The data term, for frames in units of `scale`."""
        projection, measured = self.measurement(frames)
        local_views = self.scan.share.local(views)
        weights = sent(picked(self.data_weight, local_views), frames)
        weights = weights * batch_weight(len(self.scan.times), views)
        if views is not None:
            projection = projection[views]
        data: DataTerm = L2() if self.power == 2 else L1(self.softness)
        return self.scan.share.summed(data(projection(frames), picked(measured, local_views), weights))


def _weights_per_view(data_weight: Array, scan: Scan) -> Tensor:
    """The checked weight of each view that the scan holds, in a shape that broadcasts to the projections."""
    views = len(scan.times)
    weights = checks.as_precise(data_weight, "data_weight").reshape(-1)
    if len(weights) not in (1, views) or (weights <= 0).any():
        raise ValueError(f"data_weight must be one positive number, or one for each of {views} views")
    per_view = weights.expand(views)[scan.share.own]
    return per_view.reshape(-1, *[1] * len(scan.geometry.detector))
