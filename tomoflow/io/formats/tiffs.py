"""TIFF: a stack, a single sinogram, or a folder with any flats and darks."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from tomoflow.io.stacks import Raw, Stack, UnusableError, parsing

SUFFIXES = (".tif", ".tiff")
NUMBER = re.compile(r"((?:(?<![^_ ])[-+])?\d+(?:\.\d+)?)")  # A dash is a sign only at the start of a word.
# Whole words of a file's or a subfolder's name.
ROLES = {
    "darks": re.compile(r"(?<![a-z])(dark(s|[ _-]?(field|current)s?)?|dc|df|di|dk)(?![a-z])"),
    "flats": re.compile(
        r"(?<![a-z])((flat|white|bright|open)(s|[ _-]?(field|beam)s?)?|ff|ob|io|ref(erence|hst)?s?)(?![a-z])"
    ),
}


def read_tiff(path: Path) -> Raw:
    frames = stack([path])
    if len(frames) > 1:
        return Raw(frames)
    sinogram = frames.read(np.arange(1))[0]
    return Raw(
        Stack.of(path, lambda: sinogram),
        notes=("took the image for a sinogram, with one view per row",),
        flat=True,
    )


def read_folder(folder: Path) -> Raw:
    found = listed(folder) + [
        file for child in sorted(folder.iterdir()) if child.is_dir() for file in listed(child)
    ]
    if not found:
        raise UnusableError(f"{folder} holds no TIFF images, and no .xtekct or SkyScan .log; name a scan")
    series: dict[str, list[Path]] = {}
    for file in found:
        series.setdefault(NUMBER.sub("#", str(file.relative_to(folder))), []).append(file)
    main = max(series, key=lambda pattern: (len(series[pattern]), not _roles(pattern)))
    # A scan has more projections than flats, as a rule. A word in their name is the sample's.
    if _roles(main) and (
        plain := [pattern for pattern in series if not _roles(pattern) and len(series[pattern]) > 2]
    ):
        main = max(plain, key=lambda pattern: len(series[pattern]))
    groups: dict[str, list[Path]] = {"flats": [], "darks": []}
    rest = []
    for pattern in sorted(series.keys() - {main}):
        if roles := [role for role, word in _roles(pattern) if (role, word) not in _roles(main)]:
            groups[roles[0]] += series[pattern]
        else:
            rest.append(pattern)
    if rivals := [pattern for pattern in rest if len(series[pattern]) > len(series[main]) / 2]:
        raise UnusableError(
            f"{folder} holds both {main} and {rivals[0]}; keep only one series of projections in it"
        )
    notes = [
        f"took {len(series[main])} files {main} for projections, "
        f"{len(groups['flats'])} for flats and {len(groups['darks'])} for darks"
    ]
    notes += [f"passed over {len(series[pattern])} files {pattern}" for pattern in rest]
    flats, darks = (stack(groups[role]) if groups[role] else None for role in ("flats", "darks"))
    return Raw(stack(series[main]), flats=flats, darks=darks, notes=(*notes, *gaps(series[main])))


def listed(folder: Path) -> list[Path]:
    """Its TIFF files in the order of their numbers, without hidden ones."""
    files = [file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES and file.name[0] != "."]

    def key(file: Path) -> list[float | str]:
        return [
            float(part) if index % 2 else part for index, part in enumerate(NUMBER.split(file.stem.lower()))
        ]

    return sorted(files, key=key)


def _roles(name: str) -> list[tuple[str, str]]:
    return [(role, found[0]) for role, pattern in ROLES.items() for found in pattern.finditer(name.lower())]


def gaps(files: Sequence[Path]) -> list[str]:
    """A note, if files are numbered one by one but for a few."""
    numbers = [int(found[-1]) for file in files if (found := re.findall(r"\d+", file.stem))]
    steps = np.diff(numbers) if len(numbers) == len(files) > 2 else np.ones(1)
    if np.median(steps) != 1 or (steps == 1).all():
        return []
    return [
        f"the numbers jump after {files[int((steps != 1).argmax())].name}; check that no image is missing"
    ]


def stack(files: Sequence[Path]) -> Stack:
    """The pages of one file, or of each of a few; or the one image of each of many."""
    counts = []
    for file in files[:1] if len(files) > 20 else files:
        with _opened(file) as tiff:
            series = tiff.series[0]
            shape, dtype = series.keyframe.shape, series.dtype
            if (
                len(shape) == 3
                and series.keyframe.photometric == tifffile.PHOTOMETRIC.RGB
                and series.axes == "SYX"
            ):
                counts.append(shape[0])  # A stack of three or four, which writers take for colour.
                shape = shape[1:]
            elif len(shape) != 2:
                raise UnusableError(
                    f"{file} holds images of shape {shape}; save them in grey, with one channel"
                )
            else:
                counts.append(
                    max(series.size // series.keyframe.size, len(tiff.pages) * (len(tiff.series) > 1))
                )
    if len(files) > 20 and counts[0] > 1:
        raise UnusableError(
            f"{files[0]} is a stack, among {len(files)} files; save one image per file, or one stack"
        )
    ends = np.cumsum(counts if len(counts) == len(files) else [1] * len(files))

    def frames(indices: np.ndarray, rows: slice) -> np.ndarray:
        owners, parts = np.searchsorted(ends, indices, "right"), []
        for owner in np.unique(owners):
            with _opened(files[owner]) as tiff:
                for page in indices[owners == owner] - (ends[owner - 1] if owner else 0):
                    if (image := _page(tiff, int(page))).shape != shape:
                        raise UnusableError(
                            f"{files[owner]} has shape {image.shape}, and the others {shape}; remove it"
                        )
                    parts.append(np.array(image[rows]))
        return np.stack(parts)

    return Stack(files[0], (int(ends[-1]), shape[0], shape[1]), dtype, frames)


def _page(tiff: tifffile.TiffFile, index: int) -> np.ndarray:
    series = tiff.series[0]
    if (
        len(tiff.series) == 1 and series.dataoffset is not None
    ):  # ImageJ lists only the first page of a large stack.
        shape = (series.size // (series.shape[-2] * series.shape[-1]), *series.shape[-2:])
        return np.memmap(
            tiff.filehandle.path, tiff.byteorder + series.dtype.char, "r", series.dataoffset, shape
        )[index]
    if series.keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:  # Such as LZW.
        with Image.open(tiff.filehandle.path) as image:
            image.seek(index)
            return np.asarray(image)
    return series.asarray()[index] if series.axes == "SYX" else tiff.pages[index].asarray()


@contextmanager
def _opened(file: Path) -> Iterator[tifffile.TiffFile]:
    """Where a stack is cut short, tifffile only logs an error, and would give the pages before it."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger, errors = logging.getLogger("tifffile"), list[str]()
    logger.addFilter(refuse)
    try:
        with parsing(file, "a TIFF image"), tifffile.TiffFile(file) as tiff:
            yield tiff
            if errors:
                raise ValueError(errors[0])
    finally:
        logger.removeFilter(refuse)
