"""Waygate (GE phoenix): a `.pca` header beside numbered TIFF images, and perhaps a `.pcp` table."""

import re
from pathlib import Path

import numpy as np

from tomoflow.io.formats.header import Header, numbered_files, numbered_images
from tomoflow.io.formats.raw import Doubt, Raw, Stamps, sense_of_rotation
from tomoflow.io.setup import Setup
from tomoflow.io.stacks import UnusableError
from tomoflow.io.text import beside, clock_seconds, read_text

SECTION = re.compile(r"\s*\[\s*([^\]]*?)\s*\]")
# The keys that are not applied, each with the value at which it does nothing.
AXIS_KEYS = {"[Geometry] DetectorRot": 0.0, "[Geometry] Tilt": 0.0}
IMAGE_KEYS = {
    "[Image] Rotation": 0.0,
    "[Image] MirrorX": 0.0,
    "[Image] MirrorY": 0.0,
    "[DetectorShift] Enable": 0.0,
    "[VSensor] NumTiles": 1.0,
}
MODE_KEYS = {"[CT] Type": 0.0, "[CT] NoRotation": 0.0, "[Multiscan] Active": 0.0, "[SectorScan] Active": 0.0}


def read_waygate(path: Path) -> Raw:
    """Opens the `.pca` header of a circular scan, and the images that are named after it."""
    header = _read_header(path)
    if header.number("[Trajectory] Active", 0):
        raise UnusableError(f"{path} has an active [Trajectory], such as a helix; only circular scans open")
    views = header.count("[CT] NumberImages")
    rows = header.count("[Image] DimY")
    columns = header.count("[Image] DimX")
    frames, notes = numbered_images(path, path.parent, path.stem, (views, rows, columns))
    if not frames.absent:
        _require_every_number(path, views)

    log, log_notes = _read_log(path, views)
    notes += log_notes + _unapplied(header)
    degrees: np.ndarray
    if log:
        degrees = np.unwrap([row.number("RotPos") for row in log], period=360)
    else:
        degrees = header.number("[CT] RotationSector") / views * np.arange(views)
    doubts = [sense_of_rotation("as the angles are written")]

    # CalibValue is the axis's offset in pixels. Its sign rests on one scan, which Tomviz compared.
    middle = header.number("[Geometry] cx", (columns - 1) / 2)
    axis_offset = header.number("[Geometry] CalibValue", 0)
    if axis_offset:
        readings = {"as Tomviz reads it": Setup(), "reversed": Setup(centre_column=middle - axis_offset)}
        doubts.append(Doubt("the sign of CalibValue", readings))

    source_distance = header.positive("[Geometry] FOD")
    source_to_detector = header.positive("[Geometry] FDD")
    if source_to_detector < source_distance:
        raise UnusableError(
            f"FDD in {path} is {source_to_detector:g}; it must be at least FOD, which is {source_distance:g}"
        )
    # The voxel's size follows every kind of binning, and [Detector] PixelsizeX does not.
    magnification = source_to_detector / source_distance
    setup = Setup(
        angles=np.radians(degrees),
        source_distance=source_distance,
        detector_distance=source_to_detector - source_distance,
        pixel_size=[magnification * header.positive(f"[Geometry] VoxelSize{axis}") for axis in "YX"],
        centre_row=header.number("[Geometry] cy", (rows - 1) / 2),
        centre_column=middle + axis_offset,
        signal="transmission",
    )

    # The scanner has applied its own flats and darks, and has scaled the open beam to FreeRay.
    open_beam = header.number("[Image] FreeRay", 0) or None
    units_note = "lengths are in mm"
    if open_beam is not None:
        units_note += f", and the open beam is {open_beam:g}"
    return Raw(
        frames,
        setup,
        flats=open_beam,
        notes=(*notes, units_note),
        stamps=_stamps(log),
        doubts=tuple(doubts),
    )


def _read_header(path: Path) -> Header:
    """Each key is named with its section, as in "[CT] NumberImages", since several sections share names."""
    sections = [""]
    lines = []
    for line in read_text(path).splitlines():
        title = SECTION.match(line.lstrip("\ufeff"))
        if title is None:
            lines.append(f"[{sections[-1]}] {line}")
        else:
            sections.append(title[1].lower())
    # It follows the geometry and the open beam, so its title shows that none of their digits is cut off.
    if "detector" not in sections:
        raise UnusableError(f"{path} has no section [Detector], so it is cut short, or not a Waygate header")
    return Header.of(path, "\n".join(lines))


def _require_every_number(path: Path, views: int) -> None:
    """The scanner saves one image more than it lists, so a count alone would not show that one is lost."""
    files = numbered_files(path.parent, path.stem)[:views]
    for number, file in enumerate(files, start=1):
        if int(file.stem[len(path.stem) :].lstrip("_")) != number:
            raise UnusableError(
                f"image {number} of {path} should be {path.stem}{number:05d}.tif, but is {file.name}; "
                "copy the whole folder, and no other scan's images"
            )


def _read_log(path: Path, views: int) -> tuple[list[Header], list[str]]:
    """Each view's row of the `.pcp` table, by its columns' names, and a note. Without one, no rows."""
    table = beside(path, f"{path.stem}.pcp")
    if table is None:
        return [], []
    names: list[str] = []
    by_number = {}
    for line in read_text(table).splitlines():
        cells = [cell.strip() for cell in line.split("\t")]
        if "imgnr" in map(str.lower, cells):
            names = cells
            continue
        pairs = [f"{name}={cell}" for name, cell in zip(names, cells, strict=False)]
        row = Header.of(table, "\n".join(pairs))
        number = row.text("ImgNr", "")
        if number.isdecimal() and row.text("RotPos", ""):
            by_number[int(number)] = row  # An image that was taken again replaces the first.

    for view in range(views):
        if view + 1 not in by_number:
            return [], [f"did not apply the angles in {table.name}, which has no RotPos for image {view + 1}"]
    return [by_number[view + 1] for view in range(views)], [f"took the angles from {table.name}"]


def _stamps(log: list[Header]) -> Stamps | None:
    if not log or "Time" not in log[0]:
        return None
    try:
        seconds = clock_seconds([row.text("Time") for row in log])
    except ValueError:
        seconds = np.empty(0)  # The recording notes that they are unusable.
    return Stamps(seconds, log[0].path.name)


def _unapplied(header: Header) -> list[str]:
    """Notes on the keys that bear on the geometry, and are not applied."""
    notes = header.unapplied(AXIS_KEYS, "reconstruct finds the axis's tilt; --laminography gives its lean")
    notes += header.unapplied(IMAGE_KEYS, "the images are taken as the scanner saved them")
    notes += header.unapplied(MODE_KEYS, "the images are read as one circular scan")
    return notes
