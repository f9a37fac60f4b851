"""What a user may state about a scan: its geometry where the file lacks it, and how to prepare it."""

import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np

from tomoflow.data.geometry import Geometry
from tomoflow.io.lists import read_text
from tomoflow.runtime import checks
from tomoflow.runtime.catalogue import BEAMS, SIGNALS
from tomoflow.runtime.checks import Array

File: TypeAlias = str | os.PathLike[str]
Sizes: TypeAlias = float | Sequence[float]

FILES = ("angles", "times", "flats", "darks", "mask")
CROPS = ("views", "rows", "columns")


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """Whatever is given overrides the file. Sizes and positions are those before any cropping or binning."""

    angles: File | Array | None = None
    """Radians, or a text file of degrees."""
    angle_range: Sizes | None = None
    """Degrees, for even steps: the span, whose end is left out, or the first and the last."""
    reverse: bool | None = None
    """Whether the sample turns the other way."""
    times: File | Array | None = None
    beam: str | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    """From the axis."""
    pixel_size: Sizes | None = None
    centre_row: float | None = None
    centre_column: float | None = None
    """Where the ray through the axis meets the detector squarely, counted from 0."""
    shape: Sequence[int] | None = None
    voxel_size: Sizes | None = None
    tilt_axis: str | None = None
    """The axis's direction in the images: 'x' or 'y'."""
    signal: str | None = None
    flats: File | None = None
    darks: File | None = None
    mask: File | None = None
    """An image that is zero at bad pixels."""
    stripes: bool | None = None
    """Whether to remove them."""
    views: slice | None = None
    rows: slice | None = None
    columns: slice | None = None
    binning: float | None = None

    def __post_init__(self) -> None:
        for name, choices in (("beam", BEAMS), ("signal", SIGNALS), ("tilt_axis", ("x", "y"))):
            if getattr(self, name) is not None:
                checks.one_of(getattr(self, name), choices, name)
        if self.binning is not None and checks.positive(self.binning, "binning") < 1:
            raise ValueError(f"binning must be 1 or more, but is {self.binning:g}")
        if self.angles is not None and self.angle_range is not None:
            raise ValueError("both angles and an angle range are given; leave one out")

    @classmethod
    def load(cls, path: File) -> Self:
        """From TOML with the same names. There, angles are degrees, and files are relative to it."""
        path, names = Path(path), [item.name for item in fields(cls)]
        try:
            values: dict[str, Any] = tomllib.loads(read_text(path).replace("\r\n", "\n").replace("\r", "\n"))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{path} is not TOML ({error}); write lines such as pixel_size = 0.2") from error
        settings: dict[str, Any] = {}
        for key, value in values.items():
            name = checks.one_of(key.replace("-", "_"), names, f"each key of {path}")
            if not _suits(name, value):
                raise ValueError(
                    f"{key} in {path} cannot be {value!r}; docs/files.md lists what each key takes"
                )
            if name in FILES and isinstance(value, str):
                value = path.parent / value
            elif name == "angles":
                value = np.radians(value)
            settings[name] = crop(value) if name in CROPS else value
        return cls(**settings)

    def over(self, other: Self) -> Self:
        """Its own settings, and another's where it has none."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.angles is not None or self.angle_range is not None:
            given = {"angles": None, "angle_range": None} | given
        if self.voxel_size is None and given.keys() & {"pixel_size", "source_distance", "detector_distance"}:
            given["voxel_size"] = None
        return replace(other, **given)

    def geometry(self, angles: Array, detector: tuple[int, ...]) -> Geometry:
        given = {name: getattr(self, name) for name in ("source_distance", "detector_distance")}
        beam = self.beam or ("parallel" if set(given.values()) == {None} else "fan")
        beam = beam if beam == "parallel" else ("fan", "cone")[len(detector) - 1]
        distances, magnification = {}, 1.0
        if beam != "parallel":
            if None in given.values():
                raise ValueError(f"a {beam} beam needs both {' and '.join(given)}; give the other too")
            distances, source = given, checks.positive(self.source_distance, "source_distance")
            magnification = (
                checks.positive(sum(given.values()), "source_distance + detector_distance") / source
            )
        pixel = checks.per_axis(
            1.0 if self.pixel_size is None else self.pixel_size, len(detector), "pixel_size"
        )
        voxel = self.voxel_size
        if voxel is None:
            voxel = [checks.positive(size, "pixel_size") / magnification for size in (*pixel, pixel[-1])]
        shape = (*detector, detector[-1]) if self.shape is None else self.shape
        if np.shape(shape) != (len(detector) + 1,):
            raise ValueError(
                f"shape is {shape}, "
                f"but projections on a detector of {detector} need {len(detector) + 1} sizes"
            )
        geometry = getattr(Geometry, beam)(
            angles, shape, detector, pixel_size=pixel, voxel_size=voxel, **distances
        )
        for axis, centre in zip(
            range(-len(detector), 0), (self.centre_row, self.centre_column)[-len(detector) :], strict=True
        ):
            if centre is not None:
                offset = (detector[axis] - 1) / 2 - checks.as_precise(centre, "the centre")
                geometry = replace(geometry, centre=geometry.centre + offset * geometry.steps[:, axis])
        return geometry


def crop(text: str) -> slice:
    """From 'FIRST:END' or 'FIRST:END:STEP', as in Python."""
    try:
        if len(parts := text.split(":")) in (2, 3):
            return slice(*(int(part) if part.strip() else None for part in parts))
    except ValueError:
        pass
    raise ValueError(f"a range is FIRST:END, counted from 0 and without its end, but is {text!r}")


def _suits(name: str, value: Any) -> bool:
    if name in ("reverse", "stripes"):
        return isinstance(value, bool)
    if isinstance(value, str):
        return name in (*FILES, *CROPS, "beam", "signal", "tilt_axis")
    listed = isinstance(value, list) and name in (
        "angles",
        "angle_range",
        "times",
        "pixel_size",
        "voxel_size",
        "shape",
    )
    numbers = all(type(item) in (int, float) for item in (value if listed else [value]))
    return numbers and (listed or name not in (*FILES, *CROPS, "beam", "signal", "tilt_axis", "shape"))
