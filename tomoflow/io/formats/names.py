"""What the numbers in a series of file names say: the order of the images, and perhaps their angles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# A sign may be spelled, as in _m60 or _neg60, and a decimal mark may be a comma or a p, as in 12p5.
NUMBER = re.compile(
    r"(?P<sign>[-+]|(?<![a-z0-9])(?:neg|pos|m|p))?(?P<digits>\d+(?:[.,p]\d+)?)", re.IGNORECASE
)
NEGATIVE_SIGNS = ("-", "m", "neg")
ANGLE_WORDS = re.compile(r"deg|°|angle|tilt|theta", re.IGNORECASE)
# The angles of a scan span at least and at most so many degrees.
ANGLE_SPANS = (20, 36000)


@dataclass(frozen=True)
class Field:
    """The number at one place in each name of a series."""

    values: np.ndarray
    has_decimals: bool

    @property
    def counts_files(self) -> bool:
        """Whether it is a running number: whole, never repeated, and rising by 1 but for a few gaps."""
        steps = np.diff(np.sort(self.values))
        is_count = not self.has_decimals and self.values.min() >= 0
        return bool(is_count and len(steps) and steps.min() > 0 and np.median(steps) == 1)


def pattern(name: str) -> str:
    """The name with # for each number and its sign. The files of a series have the same."""
    return NUMBER.sub("#", name)


def natural_order(file: Path) -> list[int | str]:
    """A key that sorts the digits in a name by value, so that 9 comes before 10."""
    parts = re.split(r"(\d+)", file.stem.lower())  # Text and digits alternate.
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def in_order(files: Sequence[Path]) -> list[Path]:
    """A series in the order of its running number, or else of its numbers from the first to the last."""
    fields = _fields(files)
    running = _running_number(fields)
    if running is not None:
        fields = [running]
    if not fields:
        return list(files)
    order = np.lexsort([field.values for field in reversed(fields)])
    return [files[index] for index in order]


def degrees_in(files: Sequence[Path]) -> np.ndarray | None:
    """The one number in the names of a series that may be each image's angle, if there is one.

    It has decimals or a sign, or else the names have a word such as 'deg'.
    """
    fields = _fields(files)
    running = _running_number(fields)
    names_angles = bool(ANGLE_WORDS.search(files[0].stem))
    lowest, highest = ANGLE_SPANS
    candidates = []
    for field in fields:
        looks_like_angles = field.has_decimals or field.values.min() < 0 or names_angles
        if field is not running and looks_like_angles and lowest <= np.ptp(field.values) <= highest:
            candidates.append(field.values)
    return candidates[0] if len(candidates) == 1 else None


def gap_notes(files: Sequence[Path]) -> list[str]:
    """A note, if the running number of an ordered series skips some."""
    running = _running_number(_fields(files))
    if running is None:
        return []
    jumps = np.flatnonzero(np.diff(running.values) != 1)
    if len(jumps) == 0:
        return []
    return [f"the numbers jump after {files[int(jumps[0])].name}; check that no image is missing"]


def _running_number(fields: list[Field]) -> Field | None:
    """Where an angle in whole degrees counts too, the running number is taken to come last."""
    return next((field for field in reversed(fields) if field.counts_files), None)


def _fields(files: Sequence[Path]) -> list[Field]:
    """Of the subfolder's name and the file's, those numbers that change within the series."""
    numbers = [list(NUMBER.finditer(f"{file.parent.name}/{file.stem}")) for file in files]
    if len({len(found) for found in numbers}) != 1:
        return []
    fields = [_field(matches) for matches in zip(*numbers, strict=True)]
    return [field for field in fields if np.ptp(field.values) > 0]


def _field(matches: Sequence[re.Match[str]]) -> Field:
    """A dash that all names have at this place joins words, and is no sign."""
    sizes = np.array([float(re.sub("[,pP]", ".", match["digits"])) for match in matches])
    is_negative = np.array([(match["sign"] or "").lower() in NEGATIVE_SIGNS for match in matches])
    first = matches[0]
    starts_word = first.string[first.start() - 1] in "/_- (["
    if is_negative.all() and not (first["sign"] == "-" and starts_word):
        is_negative[:] = False
    has_decimals = not all(match["digits"].isdecimal() for match in matches)
    return Field(np.where(is_negative, -sizes, sizes), has_decimals)
