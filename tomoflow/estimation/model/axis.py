"""Where the rotation axis really is: its offset across the detector, and its tilt in the detector's plane."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tomoflow.data.geometry import Geometry
from tomoflow.data.scan import Scan
from tomoflow.motion import bases
from tomoflow.operators.backprojection import shadow_matrices
from tomoflow.operators.resampling import along, gaussian

FEWEST_ROWS = 16  # A stack of fewer shows no tilt, and no motion along the axis.
NEAREST_SOURCE = 0.65  # The grid's half width over the source's distance, which keeps its corners clear.


def is_tall(geometry: Geometry) -> bool:
    """Whether the scan is 3D, with rows and slices enough to show a motion along the axis."""
    return geometry.grid.ndim == 3 and min(geometry.detector[0], geometry.grid.shape[0]) >= FEWEST_ROWS


def span(geometry: Geometry) -> float:
    """The angle that the views cover: the whole turn, less its widest gap."""
    angles = (geometry.angles.detach() % (2 * math.pi)).sort().values
    return 2 * math.pi - float(angles.diff(append=angles[:1] + 2 * math.pi).max())


def is_whole_turn(geometry: Geometry) -> bool:
    """Whether most rays are measured twice, from opposite sides."""
    return span(geometry) > 1.5 * math.pi


def sideways(geometry: Geometry) -> Tensor:
    """(view, component): the unit vector along the detector's rows."""
    return normalize(geometry.steps[:, -1].detach(), dim=-1, eps=1e-300)


def axis_patterns(geometry: Geometry) -> Tensor:
    """(view, offset or tilt, rigid parameter): the rigid motion that a misplaced axis amounts to."""
    offset = pad(-sideways(geometry), (0, 2 * geometry.grid.ndim - 3))
    if not is_tall(geometry):
        return offset[:, None]
    beam = normalize(geometry.direction.detach(), dim=-1, eps=1e-300)
    return torch.stack([offset, pad(-beam, (3, 0))], 1)


def centres_of_mass(scan: Scan) -> Tensor:
    """Each view's centre of mass along the rows, as a length at the axis. Zero if the sample is cut off."""
    rows = scan.projections if scan.grid.ndim == 2 else scan.projections.sum(1)
    profiles = scan.share.everywhere(rows.cpu().double())
    if profiles[:, [0, -1]].mean(0).max() > 0.1 * profiles.mean(0).max():
        return profiles.new_zeros(len(profiles))
    columns = (profiles * torch.arange(profiles.shape[1])).sum(1) / profiles.sum(1)
    axis, width = axis_shadow(scan.geometry)
    return ((columns - axis) * width).nan_to_num(0, 0, 0).clamp(-max(scan.grid.extent), max(scan.grid.extent))


def axis_shadow(geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Per view, the column on which the grid's centre falls, and the width of a pixel at that depth."""
    shadow = shadow_matrices(geometry).detach() @ pad(geometry.grid.to_index()[1], (0, 1), value=1)
    return shadow[:, -1] / shadow[:, 0], geometry.steps[:, -1].detach().norm(dim=-1) * shadow[:, 0]


def in_view(geometry: Geometry) -> list[int]:
    """(y, x): the voxels of a slice that span the detector's width at the axis."""
    width = geometry.detector[-1] * float(axis_shadow(geometry)[1].mean())
    sizes = zip(geometry.grid.shape[-2:], geometry.grid.voxel_size[-2:], strict=True)
    return [min(max(round(width / voxel), 1), count) for count, voxel in sizes]


def widest_reach(geometry: Geometry) -> float:
    """In a fan or cone, the largest half width of a grid whose corners stay clear of the source."""
    return NEAREST_SOURCE * float(geometry.emitter[:, -2:].norm(dim=1).min())


def split_orbit(positions: Tensor, geometry: Geometry) -> tuple[float, Tensor]:
    """The constant and the point of the sample whose orbit together best explain a position per view."""
    design = pad(sideways(geometry)[:, -2:], (1, 0), value=1)
    solution = torch.linalg.lstsq(design, positions[:, None], rcond=1e-3, driver="gelsd").solution[:, 0]
    return float(solution[0]), pad(solution[1:], (geometry.grid.ndim - 2, 0))


def corrected(scan: Scan, axis: Tensor) -> tuple[Scan, dict[str, float]]:
    """The scan with its axis at `axis` (offset, and tilt if it has one), and that axis in words."""
    geometry, found = moved(scan.geometry, axis)
    return scan.replace(geometry=geometry), found


def moved(geometry: Geometry, axis: Tensor) -> tuple[Geometry, dict[str, float]]:
    geometry = geometry.displaced(bases.Rigid().matrix(axis @ axis_patterns(geometry)[:, : len(axis)]))
    found = {"axis_column": float(axis_shadow(geometry)[0].mean()), "axis_offset": float(axis[0])}
    if len(axis) > 1:
        found["axis_tilt_degrees"] = float(axis[1].rad2deg())
    return geometry, found


def axis_at(geometry: Geometry, column: float, degrees: float) -> Tensor:
    """The offset and any tilt that put the axis on a column."""
    if not -0.5 <= column <= geometry.detector[-1] - 0.5:
        raise ValueError(
            f"axis_column is {column:g}, but the columns run from 0 to {geometry.detector[-1] - 1}"
        )
    if not abs(degrees) < 45 or (degrees and not is_tall(geometry)):
        raise ValueError(
            f"an axis tilts by under 45°, and only over {FEWEST_ROWS} rows or more, "
            f"but its tilt is {degrees:g}°; leave --axis-tilt out"
        )
    now, width = axis_shadow(geometry)
    return pad(
        ((column - now) * width).mean()[None], (0, int(is_tall(geometry))), value=math.radians(degrees)
    )


def row_lags(masses: Tensor) -> Tensor:
    """By how many rows each view's mass per row, the same from every side, lags the others'."""
    rows = masses.shape[1]
    # Its slope, since the sample may run off the detector.
    spectra = torch.fft.rfft(along(masses, [gaussian(rows, rows / 128)]).diff(), 2 * rows)
    candidates = torch.arange(-(rows // 3), rows // 3 + 1)
    template = spectra[len(spectra) // 2]
    for _ in range(3):
        lags = candidates[torch.fft.irfft(spectra * template.conj())[:, candidates].argmax(1)].double()
        template = (spectra * (2j * torch.pi * torch.fft.rfftfreq(2 * rows) * lags[:, None]).exp()).mean(0)
    return lags - lags.mean()
