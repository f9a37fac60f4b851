"""What both schemes of `optical_flow` start from."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from tomoflow.data.scan import Scan, time_steps
from tomoflow.losses.noise import misfit_scale
from tomoflow.losses.objectives.optical_flow import FIDELITIES, OpticalFlow
from tomoflow.methods.optical_flow.descent import descend
from tomoflow.methods.optical_flow.primal_dual import Course, Estimate
from tomoflow.methods.still.sirt import sirt
from tomoflow.operators.resampling import binned
from tomoflow.result import History, SequenceResult
from tomoflow.result.result import relative_norm
from tomoflow.runtime import checks
from tomoflow.runtime.checkpoints import State, remembered
from tomoflow.runtime.checks import Array
from tomoflow.solvers import Descent

COARSEST = 14  # Voxels across the first level.
SOURCE_SHARE = 0.2  # The cost of a lasting source, beside that of leaving the change unexplained.
COPIES = 50  # Of the sequence that the iteration holds, at least.


class Solution(NamedTuple):
    estimate: Estimate
    objective: OpticalFlow
    flow: str
    converged: bool
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class FlowProblem:
    scan: Scan
    frame_times: Tensor
    fidelity: str
    weights: dict[str, float]
    """Those that the user gave."""
    source: bool
    continuity: bool
    descent: Descent | None
    history: History
    noise: float
    still: Tensor
    """A quick image with the motion ignored."""
    scale: float
    """About the frames' largest value."""

    @classmethod
    def of(
        cls,
        scan: Scan,
        steps: int | Array | None,
        fidelity: str,
        weights: dict[str, float],
        source: bool,
        continuity: bool,
        descent: Descent | None,
        history: History,
    ) -> "FlowProblem":
        checks.one_of(fidelity, FIDELITIES, "fidelity")
        times = time_steps(scan.times, steps)
        remedy = "cut the scan into fewer steps, or bin it"
        checks.fits_in_memory((len(times), *scan.grid.shape), COPIES, scan.projections, remedy)
        still = sirt(scan, iterations=20).image
        if not still.any():
            raise ValueError("the projections show nothing above zero; check that they are line integrals")
        # What moves is smeared over its path, so the frames peak higher than the still image.
        noise, scale = misfit_scale(scan.projections, share=scan.share), 2 * float(still.max())
        return cls(scan, times, fidelity, weights, source, continuity, descent, history, noise, still, scale)

    def pyramid(self) -> list[float]:
        """Factors of binning that fall to 1, by at most half at a time."""
        coarsest = max(max(self.scan.grid.shape) / COARSEST, 1)
        levels = math.ceil(math.log2(coarsest))
        return [coarsest ** (level / levels) for level in range(levels, 0, -1)] + [1]

    def start(self, image: Tensor) -> Estimate:
        """The image at every step, and no flow."""
        frames = image.repeat(len(self.frame_times), *[1] * image.ndim)
        flow = image.new_zeros(len(frames) - 1, image.ndim, *image.shape)
        return Estimate(self.scan.grid, frames, flow, 0 * frames[1:] if self.source else None)

    def objective(self, factor: float, **settings: Any) -> OpticalFlow:
        """On the scan binned by `factor`, with a scheme's settings where the user gave none."""
        settings |= self.weights
        return OpticalFlow(
            binned(self.scan, factor),
            self.frame_times,
            fidelity=self.fidelity,
            source_weight=SOURCE_SHARE * settings["coupling"],
            continuity=self.continuity,
            scale=self.scale,
            **settings,
        )

    def result(self, scan: Scan, estimate: Estimate) -> SequenceResult:
        return SequenceResult(
            scan=scan,
            image=estimate.frames[0],
            frame_times=self.frame_times,
            frames=estimate.frames,
            flow=estimate.flow,
            source=estimate.source,
            method="optical_flow",
            converged=False,
        )

    def descend(
        self,
        stage: str,
        span: tuple[float, float],
        objective: OpticalFlow,
        start: Estimate,
        course: Course | None,
    ) -> Estimate:
        """By the gradient scheme, over a `span` of the stage."""
        assert self.descent is not None
        for share, estimate in descend(objective, start, course, self.descent, self.history.entries):
            change, start = estimate.change(start), estimate
            self.record(stage, span[0] + share * (span[1] - span[0]), objective, estimate, change)
        return start

    def remembered(self, description: str, start: Estimate, compute: Callable[[], Estimate]) -> Estimate:
        """A stretch of work that a checkpoint may hold already."""

        settings = (
            self.fidelity,
            self.weights,
            self.source,
            self.continuity,
            len(self.frame_times),
            self.descent and self.descent.settings(),
        )

        def state() -> State:
            return {name: values for name, values in vars(compute()).items() if name != "grid"}

        found = remembered(
            "flow",
            f"{description} on {start.grid} of {self.scan.fingerprint}, by {settings}",
            self.scan.checksum,
            self.history.entries,
            state,
        )
        frames, flow, source = (found[name] for name in ("frames", "flow", "source"))
        like = start.frames
        return Estimate(
            start.grid, frames.to(like), flow.to(like), None if source is None else source.to(like)
        )

    def record(
        self, stage: str, fraction: float, objective: OpticalFlow, estimate: Estimate, step: float
    ) -> None:
        terms = objective(estimate.frames, estimate.flow, estimate.source)
        A, m = objective.measurement(estimate.frames)
        self.history.record(
            stage,
            fraction,
            self.result(objective.scan, estimate),
            binning=objective.voxel / min(self.scan.grid.voxel_size),
            residual=relative_norm(A(estimate.frames / self.scale) - m, m, share=self.scan.share),
            step=step,
            **terms.numbers(),
        )
