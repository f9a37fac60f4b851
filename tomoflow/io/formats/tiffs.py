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
# The whole words of a file's or a subfolder's name that mark darks or flats.
ROLE_WORDS = {
    "darks": re.compile(r"(?<![a-z])(dark(s|[ _-]?(field|current)s?)?|dc|df|di|dk)(?![a-z])"),
    "flats": re.compile(
        r"(?<![a-z])((flat|white|bright|open)(s|[ _-]?(field|beam)s?)?|ff|ob|io|ref(erence|hst)?s?)(?![a-z])"
    ),
}
MIN_SERIES_FILES = 3
MAX_STACK_FILES = 20  # Of more files than this, each must hold one image, and only the first is inspected.


def read_tiff(path: Path) -> Raw:
    """Opens one file: a stack of projections, or a single image, which is taken for a sinogram."""
    frames = open_stack([path])
    if len(frames) > 1:
        return Raw(frames)
    sinogram = frames.read_all()[0]
    note = "took the image for a sinogram, with one view per row"
    return Raw(Stack.of(path, lambda: sinogram), notes=(note,), is_2d=True)


def read_folder(folder: Path) -> Raw:
    """Opens the TIFFs in a folder and its subfolders, and tells projections, flats and darks by name."""
    series = _series_in(folder)
    if not series:
        raise UnusableError(f"{folder} holds no TIFF images, and no .xtekct or SkyScan .log; name a scan")
    main = _projections_pattern(series)
    projections = series[main]

    flats: list[Path] = []
    darks: list[Path] = []
    unused = []
    for pattern in sorted(series.keys() - {main}):
        # A word that the projections' name has too is the sample's, and marks nothing.
        roles = [role for role, word in _roles(pattern) if (role, word) not in _roles(main)]
        if "darks" in roles:
            darks += series[pattern]
        elif "flats" in roles:
            flats += series[pattern]
        else:
            unused.append(pattern)

    notes = [
        f"took {len(projections)} files {main} for projections, "
        f"{len(flats)} for flats and {len(darks)} for darks"
    ]
    for pattern in unused:
        if len(series[pattern]) > len(projections) / 2:
            raise UnusableError(
                f"{folder} holds both {main} and {pattern}; keep only one series of projections in it"
            )
        notes.append(f"passed over {len(series[pattern])} files {pattern}")
    notes += gap_notes(projections)
    flat_frames = open_stack(flats) if flats else None
    dark_frames = open_stack(darks) if darks else None
    return Raw(open_stack(projections), flats=flat_frames, darks=dark_frames, notes=tuple(notes))


def _series_in(folder: Path) -> dict[str, list[Path]]:
    """The TIFFs in a folder and one level below, grouped by pattern: their name with # for each number."""
    files = files_in(folder)
    for child in sorted(folder.iterdir()):
        if child.is_dir():
            files += files_in(child)
    series: dict[str, list[Path]] = {}
    for file in files:
        pattern = NUMBER.sub("#", str(file.relative_to(folder)))
        series.setdefault(pattern, []).append(file)
    return series


def _projections_pattern(series: dict[str, list[Path]]) -> str:
    """Which series holds the projections. As a rule, a scan has more of them than of flats or darks."""
    longest = max(series, key=lambda pattern: (len(series[pattern]), not _roles(pattern)))
    if not _roles(longest):
        return longest
    # The longest is named like flats or darks, so it is taken only if no other series could be the scan.
    unmarked = [
        pattern for pattern, files in series.items() if not _roles(pattern) and len(files) >= MIN_SERIES_FILES
    ]
    return max(unmarked, key=lambda pattern: len(series[pattern]), default=longest)


def _roles(name: str) -> list[tuple[str, str]]:
    """A pair ('darks' or 'flats', word) for each word in the name that marks them."""
    return [(role, match[0]) for role, words in ROLE_WORDS.items() for match in words.finditer(name.lower())]


def files_in(folder: Path) -> list[Path]:
    """A folder's TIFF files in the order of their numbers, without hidden ones."""
    visible = [file for file in folder.iterdir() if not file.name.startswith(".")]
    return sorted((file for file in visible if file.suffix.lower() in SUFFIXES), key=_natural_order)


def _natural_order(file: Path) -> list[float | str]:
    """A key that sorts the numbers in a name by value, so that 9 comes before 10."""
    parts = NUMBER.split(file.stem.lower())  # Text and numbers alternate.
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def gap_notes(files: Sequence[Path]) -> list[str]:
    """A note, if files are numbered one by one but for a few."""
    numbers_in_names = [re.findall(r"\d+", file.stem) for file in files]
    if len(files) < MIN_SERIES_FILES or not all(numbers_in_names):
        return []
    steps = np.diff([int(numbers[-1]) for numbers in numbers_in_names])
    jumps = np.flatnonzero(steps != 1)
    if np.median(steps) != 1 or len(jumps) == 0:
        return []
    return [f"the numbers jump after {files[int(jumps[0])].name}; check that no image is missing"]


def open_stack(files: Sequence[Path]) -> Stack:
    """One stack from the pages of one file or of a few, or from the one image in each of many."""
    if len(files) > MAX_STACK_FILES:
        count, shape, dtype = _inspect(files[0])
        if count > 1:
            raise UnusableError(
                f"{files[0]} is a stack, among {len(files)} files; save one image per file, or one stack"
            )
        counts = [1] * len(files)
    else:
        counts = []
        for file in files:
            count, shape, dtype = _inspect(file)
            counts.append(count)
    # File k holds the frames from starts[k] up to ends[k].
    ends = np.cumsum(counts)
    starts = ends - counts

    def load(indices: np.ndarray, rows: slice) -> np.ndarray:
        file_indices = np.searchsorted(ends, indices, "right")
        images = []
        for file_index in np.unique(file_indices):
            file = files[file_index]
            pages = indices[file_indices == file_index] - starts[file_index]
            with _opened(file) as tiff:
                for page in pages:
                    image = _read_page(tiff, int(page))
                    if image.shape != shape:
                        raise UnusableError(
                            f"{file} has shape {image.shape}, and the others {shape}; remove it"
                        )
                    images.append(np.array(image[rows]))
        return np.stack(images)

    return Stack(files[0], (int(ends[-1]), shape[0], shape[1]), dtype, load)


def _inspect(file: Path) -> tuple[int, tuple[int, ...], np.dtype]:
    """How many images a file holds, and their shape and type."""
    with _opened(file) as tiff:
        series = tiff.series[0]
        shape = series.keyframe.shape
        is_rgb = series.keyframe.photometric == tifffile.PHOTOMETRIC.RGB
        if len(shape) == 3 and is_rgb and series.axes == "SYX":
            # A stack of three or four, which writers take for colour.
            return shape[0], shape[1:], series.dtype
        if len(shape) != 2:
            raise UnusableError(f"{file} holds images of shape {shape}; save them in grey, with one channel")
        count = series.size // series.keyframe.size
        pages = len(tiff.pages)
        if len(tiff.series) > 1:
            count = max(count, pages)
        return count, shape, series.dtype


def _read_page(tiff: tifffile.TiffFile, index: int) -> np.ndarray:
    """One image of an open file, (row, column)."""
    series = tiff.series[0]
    path = tiff.filehandle.path
    if len(tiff.series) == 1 and series.dataoffset is not None:
        # ImageJ lists only the first page of a large stack, so the images are found by their offset.
        rows, columns = series.shape[-2:]
        shape = (series.size // (rows * columns), rows, columns)
        return np.memmap(path, tiff.byteorder + series.dtype.char, "r", series.dataoffset, shape)[index]
    if series.keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:  # Such as LZW.
        with Image.open(path) as image:
            image.seek(index)
            return np.asarray(image)
    if series.axes == "SYX":
        return series.asarray()[index]
    return tiff.pages[index].asarray()


@contextmanager
def _opened(file: Path) -> Iterator[tifffile.TiffFile]:
    """Opens a TIFF, and raises any error that tifffile logs.

    Where a stack is cut short, tifffile only logs an error, and would give the pages before it.
    """
    errors: list[str] = []

    def collect_error(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False  # Nothing reaches the log.

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect_error)
    try:
        with parsing(file, "a TIFF image"), tifffile.TiffFile(file) as tiff:
            yield tiff
            if errors:
                raise ValueError(errors[0])
    finally:
        logger.removeFilter(collect_error)
