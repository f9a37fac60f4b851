"""Resamples a corrected scan onto a circular geometry with a centred, upright axis.

Each ideal pixel takes the measured ray that crosses its own in the plane through the axis that faces the
source. That is exact in the plane, and everywhere if the two views have the same source or direction.
Positions on a detector are in pixels from its centre, in the order ([row,] column).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomoflow.backends.kernels import Sample
from tomoflow.data.circular import Distances, circular_vectors
from tomoflow.data.geometry import Geometry
from tomoflow.data.grid import centred
from tomoflow.io.exports.correction import Correction
from tomoflow.operators.autograd import run
from tomoflow.result.large import CUBIC_REACH

MAX_AXIS_OFFSET = 0.2  # Of the detector's width. Beyond it, the axis was offset to widen the field of view.
NEGLIGIBLE_ERROR = 0.05  # Pixels.
NEGLIGIBLE_SHARE = 0.005  # Of the pixels.
VECTORS_REMEDY = "ASTRA's vectors (--out NAME.txt) are exact"


@dataclass(frozen=True)
class IdealScan:
    """A corrected scan as an ideal scanner would have taken it. `ideal_scan` makes one."""

    correction: Correction
    measured: Geometry
    """The correction's geometry, moved along z so that the source circles in the plane z = 0."""
    geometry: Geometry
    """The ideal one. Any turn about the axis is in its angles."""
    source_distance: float | None
    """From the axis, or None in parallel beam."""
    detector_distance: float
    """From the axis."""
    source_height: float
    """The z of the source's circle in the result's image."""

    @property
    def pixel_size_at_axis(self) -> tuple[float, ...]:
        """The size of a pixel's shadow on the plane through the axis."""
        magnification = 1.0
        if self.source_distance is not None:
            magnification += self.detector_distance / self.source_distance
        return tuple(size / magnification for size in self.geometry.pixel_size)

    def measured_positions(self, positions: Tensor, view: int) -> Tensor:
        """Where ideal `positions`, (point, detector axis), lie on the measured detector."""
        steps = self.geometry.steps[view]
        lengths = positions * torch.tensor(self.pixel_size_at_axis, dtype=torch.float64)
        points = lengths @ (steps / steps.norm(dim=-1, keepdim=True))
        return _shadows(self.measured, view, points)

    def projections(self) -> Iterator[Tensor]:
        """Yields each view's line integrals, by cubic interpolation. Beyond the detector its edge goes on."""
        pixels = _pixel_positions(self.geometry.detector)
        for view, projection in enumerate(self.correction.scan.projections):
            values = _interpolated(projection, self.measured_positions(pixels, view))
            yield values.reshape(self.geometry.detector)

    def error_notes(self, pixel_width: float = 1.0) -> list[str]:
        """A note on what resampling cannot undo, in pixels of which `pixel_width` make one of the scan's."""
        points = self.correction.material.clone()
        points[:, 0] -= self.source_height
        squares = []
        largest = 0.0
        for view in range(self.geometry.views):
            taken = self.measured_positions(_shadows(self.geometry, view, points), view)
            errors = pixel_width * (taken - _shadows(self.measured, view, points)).norm(dim=1)
            squares.append(errors.square().mean())
            largest = max(largest, float(errors.max()))
        if largest < NEGLIGIBLE_ERROR:
            return []
        causes = {
            "parallel": "turns out of the detector's plane",
            "fan": "parallax",
            "cone": "parallax, or turns out of the detector's plane",
        }
        rms = float(torch.stack(squares).mean().sqrt())
        return [
            f"resampling cannot undo {causes[self.geometry.beam]}: that leaves {rms:.2f} pixels RMS in the "
            f"material, and {largest:.2f} at most; {VECTORS_REMEDY}"
        ]

    def coverage_notes(self) -> list[str]:
        """Notes on the ideal pixels that were not measured."""
        notes = []
        added_rows = self.geometry.detector[0] - self.measured.detector[0]
        if added_rows:
            notes.append(
                f"added {added_rows} rows, so that the middle one is level with the source, "
                f"which is at z = {self.source_height:.4g} in the result's image"
            )
        share = self._unmeasured_share()
        if share > NEGLIGIBLE_SHARE:
            notes.append(f"{share:.1%} of the pixels lie beyond the detector, and repeat its edge")
        return notes

    def require_central_axis(self) -> None:
        """Raises ValueError if centring the axis would cut off much of what was measured."""
        offset = abs(float(_mean_shadow_of_origin(self.measured)[-1])) / self.measured.detector[-1]
        if offset > MAX_AXIS_OFFSET:
            raise ValueError(
                f"the axis is {offset:.0%} of the detector's width off centre, so centring it would cut off "
                f"the sample; {VECTORS_REMEDY}"
            )

    def _unmeasured_share(self) -> float:
        pixels = _pixel_positions(self.geometry.detector, most_per_axis=128)
        half_size = torch.tensor(self.measured.detector) / 2
        shares = []
        for view in range(self.geometry.views):
            is_outside = (self.measured_positions(pixels, view).abs() > half_size).any(1)
            shares.append(is_outside.double().mean())
        return float(torch.stack(shares).mean())


def ideal_scan(correction: Correction) -> IdealScan:
    """Chooses the ideal geometry, which has the scanner's own pixels and distances."""
    scanner = correction.scan.geometry
    measured = correction.geometry
    detector = scanner.detector
    distances = None
    height = 0.0
    if scanner.beam != "parallel":
        distances = _distances(scanner)
    if scanner.beam == "cone":
        # A cropped or offset detector is not level with the source, and needs more rows to become so.
        height = float(scanner.emitter[:, 0].mean())
        measured = measured.raised(-height)
        row_offset = float(_mean_shadow_of_origin(scanner.raised(-height))[0])
        detector = (detector[0] + 2 * round(abs(row_offset)), detector[1])

    vectors = circular_vectors(measured.angles, scanner.grid.ndim, scanner.pixel_size, 0.0, distances)
    geometry = Geometry(scanner.grid, detector, scanner.beam, *vectors)
    if distances is None:
        return IdealScan(correction, measured, geometry, None, 0.0, height)
    return IdealScan(
        correction, measured, geometry, float(distances.source), float(distances.detector), height
    )


def _distances(geometry: Geometry) -> Distances:
    """The mean distances of the source and the detector from the axis."""
    source_to_axis = geometry.emitter[:, -2:].norm(dim=1).mean()
    normals = torch.linalg.svd(geometry.steps).Vh[:, -1]
    source_to_detector = (geometry.direction * normals).sum(1).abs().mean()
    return Distances(source_to_axis, source_to_detector - source_to_axis)


def _shadows(geometry: Geometry, view: int, points: Tensor) -> Tensor:
    """(point, detector axis): where `points`, (point, component), fall on the detector in one view."""
    steps = geometry.steps[view]
    direction = geometry.direction[view]
    to_detector_axes = torch.linalg.inv(torch.cat([steps, direction[None]]))
    if geometry.beam == "parallel":
        return (points - geometry.centre[view]) @ to_detector_axes[:, :-1]
    from_source = (points - geometry.emitter[view]) @ to_detector_axes
    positions = from_source[:, :-1] / from_source[:, -1:]
    if geometry.arc:
        pixel_angle = steps.norm() / direction.norm()
        return (positions * pixel_angle).atan() / pixel_angle
    return positions


def _mean_shadow_of_origin(geometry: Geometry) -> Tensor:
    origin = torch.zeros_like(geometry.centre[:1])
    return torch.cat([_shadows(geometry, view, origin) for view in range(geometry.views)]).mean(0)


def _pixel_positions(detector: tuple[int, ...], most_per_axis: int | None = None) -> Tensor:
    """(pixel, detector axis): the centres of all pixels, or of larger ones that cover the same detector."""
    axes = []
    for size in detector:
        count = min(size, most_per_axis or size)
        axes.append(centred(count, size / count))
    return torch.cartesian_prod(*axes).reshape(-1, len(detector))


def _interpolated(projection: Tensor, positions: Tensor) -> Tensor:
    """(point,): a projection's values at `positions`. A 2D scan's is read as an image of one row."""
    image = torch.atleast_2d(projection)
    positions = pad(positions, (2 - projection.ndim, 0))
    half_size = (torch.tensor(image.shape) - 1) / 2
    indices = positions.clamp(-half_size, half_size) + half_size + CUBIC_REACH
    padded = pad(image[None], [CUBIC_REACH] * 4, mode="replicate")[0]
    kernel = Sample(padded.shape, (len(indices),), cubic=True)
    return run(kernel, padded, indices.T.to(padded).contiguous())
