"""Laboratory cone-beam scanners: a text header beside numbered TIFF images. Nikon, and Bruker's SkyScan."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomoflow.io.formats import tiffs
from tomoflow.io.lists import read_list, read_text
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import Raw, Stack, UnusableError

NIKON_OFFSETS = (
    "DetectorOffsetX",
    "DetectorOffsetY",
    "CentreOfRotationTop",
    "CentreOfRotationBottom",
    "ObjectOffsetX",
    "ObjectRoll",
    "ObjectTilt",
)


@dataclass(frozen=True)
class Header:
    """Lines of `key=value`. Case and spaces do not count, and the first of a repeated key does."""

    path: Path
    entries: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Header":
        lines = (line.partition("=") for line in reversed(read_text(path).splitlines()))
        return cls(path, {_plain(key): value.strip() for key, equals, value in lines if equals})

    def text(self, key: str, default: str | None = None) -> str:
        if (value := self.entries.get(_plain(key)) or default) is None:
            raise UnusableError(
                f"{self.path} has no {key}, so it is cut short, or not a Nikon or SkyScan header"
            )
        return value

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else str(default))
        try:
            if math.isfinite(value := float(text.replace(",", ".").replace("−", "-"))):
                return value
        except ValueError:
            pass
        raise UnusableError(f"{key} in {self.path} reads {text[:40]!r}; it must be one number")

    def count(self, key: str, default: int | None = None) -> int:
        if (value := self.number(key, default)) < 1 or not value.is_integer():
            raise UnusableError(f"{key} in {self.path} is {value:g}; it must be a whole number above zero")
        return int(value)


def read_nikon(path: Path) -> Raw:
    header = Header.read(path)
    name, views = header.text("Name", path.stem), header.count("Projections")
    rows, columns = header.count("DetectorPixelsY"), header.count("DetectorPixelsX")
    folder = path.parent / header.entries.get("inputfoldername", "").replace("\\", "/")
    prefix = name + header.entries.get("inputseparator", "_")
    frames, notes = _images(path, folder if folder.is_dir() else path.parent, prefix, (views, rows, columns))

    degrees = header.number("InitialAngle", 0) + header.number("AngularStep") * np.arange(views)
    for listed in (path.with_name("_ctdata.txt"), path.with_name(f"{name}.ang"), path.with_suffix(".ang")):
        if listed.is_file():
            degrees = header.number("InitialAngle", 0) + read_list(listed, "angle")[:views]
            notes.append(f"took the angles from {listed.name}")
            break
    if stated := [f"{key}={header.number(key):g}" for key in NIKON_OFFSETS if header.number(key, 0)]:
        notes.append(
            f"did not apply {', '.join(stated)}; reconstruct finds the axis's offset and tilt itself"
        )
    source, voxels = header.number("SrcToObject"), "voxelsx" in header.entries
    setup = Setup(
        angles=np.radians(degrees),  # Its table turns clockwise from above, which is our sense.
        source_distance=source,
        detector_distance=header.number("SrcToDetector") - source,
        pixel_size=[header.number(f"DetectorPixelSize{axis}") for axis in "YX"],
        shape=[header.count(f"Voxels{axis}") for axis in "ZYX"] if voxels else None,
        voxel_size=[header.number(f"VoxelSize{axis}") for axis in "ZYX"] if voxels else None,
    )
    white = header.number("WhiteLevel", 0) or None
    notes.append(
        f"lengths are in {header.text('Units', 'mm')}"
        + f", and the open beam is {white or 0:g}" * bool(white)
    )
    return Raw(frames, setup, white, notes=tuple(notes))


def read_skyscan(path: Path) -> Raw:
    header = Header.read(path)
    source, whole = header.number("Object to Source (mm)"), header.number("Camera to Source (mm)")
    shape = header.count("Number of Files"), header.count("Number of Rows"), header.count("Number of Columns")
    frames, notes = _images(path, path.parent, header.text("Filename Prefix", path.stem), shape)
    if header.text("Scanning Trajectory", "round").lower() != "round":
        raise UnusableError(
            f"{path} is of a {header.text('Scanning Trajectory')} scan; only circular ones open"
        )
    if source <= 0:
        raise UnusableError(f"Object to Source in {path} is {source:g}; it must be positive")
    # The camera's pixel has more digits than the image's, but is before binning and any optics.
    rough = header.number("Image Pixel Size (um)") * whole / source
    camera = header.number("Camera Pixel Size (um)", rough) or rough
    pixel = min(camera * np.arange(1, 9), key=lambda size: abs(size - rough))
    sense = -1 if header.text("Rotation Direction", "CC").upper() in ("CC", "CCW") else 1
    setup = Setup(
        angles=sense * np.radians(header.number("Rotation Step (deg)")) * np.arange(shape[0]),
        source_distance=source,
        detector_distance=whole - source,
        pixel_size=float(pixel if abs(pixel - rough) < 0.01 * rough else rough) / 1000,
        centre_row=header.number("Optical Axis (line)", (shape[1] - 1) / 2),
        signal="transmission",
    )
    return Raw(frames, setup, notes=(*notes, "lengths are in mm"))


def header_in(folder: Path) -> Path | None:
    """A reconstruction's log repeats the scan's, under a longer name."""
    logs = [
        log
        for log in folder.glob("*.log")
        if log.stat().st_size < 2**20 and "objecttosource(mm)" in Header.read(log).entries
    ]
    found = sorted(folder.glob("*.xtekct")) or [
        log
        for log in sorted(logs)
        if not any(log != other and log.stem.startswith(other.stem) for other in logs)
    ]
    if len(found) > 1:
        raise UnusableError(f"{folder} holds both {found[0].name} and {found[1].name}; name one of them")
    return found[0] if found else None


def _images(path: Path, folder: Path, prefix: str, shape: tuple[int, int, int]) -> tuple[Stack, list[str]]:
    """A header alone still gives its geometry; only reading it fails."""
    numbered = re.compile(re.escape(prefix) + r"_?\d+", re.IGNORECASE)
    files = [file for file in tiffs.listed(folder) if numbered.fullmatch(file.stem)]
    if len(files) < shape[0]:
        problem = (
            f"{path} lists {shape[0]} projections, but {len(files)} images {prefix}NNNN.tif are beside it"
        )
        return Stack(
            path, shape, np.dtype(np.uint16), lambda *_: np.empty(0), f"{problem}; copy the whole folder"
        ), []
    frames = tiffs.stack(files[: shape[0]])
    if frames.shape != shape:
        raise UnusableError(
            f"{path} describes frames of {shape[1:]}, but those beside it are {frames.shape[1:]}"
        )
    extra = [f"passed over {len(files) - shape[0]} images after the last projection"] * (
        len(files) > shape[0]
    )
    return frames, extra + tiffs.gaps(files)


def _plain(key: str) -> str:
    return "".join(key.lower().split())
