"""SerialEM's `.mdoc`: lines of `key = value`, in a section `[ZValue = n]` for each image of a stack."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from tomoflow.io.formats.header import Header
from tomoflow.io.formats.raw import Stamps
from tomoflow.io.stacks import UnusableError
from tomoflow.io.text import clock_seconds, read_text

SECTION = re.compile(r"^\s*\[\s*ZValue\s*=\s*(\d+)\s*\]", re.IGNORECASE | re.MULTILINE)
AXIS_ANGLE = re.compile(r"Tilt axis angle\s*=\s*([-+]?\d+(?:[.,]\d+)?)", re.IGNORECASE)
SAME_TILT = 0.5  # Degrees. A tilt in a list is the .mdoc's if it differs by less.


@dataclass(frozen=True)
class Mdoc:
    """The file's opening lines, and its sections in the order of the stack."""

    path: Path
    opening: Header
    sections: list[Header]
    axis_degrees: float | None
    """From the images' y to the tilt axis, if a title gives it."""

    @classmethod
    def read(cls, path: Path) -> Self:
        text = "\n".join(read_text(path).splitlines())
        opening, *parts = SECTION.split(text)  # The sections' numbers and their texts alternate.
        by_number = dict(zip(map(int, parts[::2]), parts[1::2], strict=True))
        if not by_number:
            raise UnusableError(
                f"{path} has no section [ZValue = 0], so it is cut short, or not of a tilt series"
            )
        sections = [Header.of(path, by_number[number]) for number in sorted(by_number)]
        axis = AXIS_ANGLE.search(opening)
        axis_degrees = None if axis is None else float(axis[1].replace(",", "."))
        return cls(path, Header.of(path, opening), sections, axis_degrees)

    def of_stack(self, views: int, listed: np.ndarray | None) -> Self:
        """With one section for each of the stack's `views`.

        The stack may have been sorted or thinned since. Then its `listed` angles, in radians, tell how.
        """
        sections = self.sections
        if listed is not None:
            sections = [sections[index] for index in _matches(listed, self.radians())]
        if len(sections) != views:
            raise UnusableError(
                f"{self.path} describes {len(sections)} images, but its stack has {views}; "
                "it is cut short or of another stack, so mend it or move it away"
            )
        return replace(self, sections=sections)

    def radians(self) -> np.ndarray:
        """Each image's tilt."""
        return np.radians([section.number("TiltAngle") for section in self.sections])

    def stamps(self) -> Stamps | None:
        """When each image was taken. Failing a clock, the dose before each gives at least their order."""
        for key in ("DateTime", "TimeStamp", "PriorRecordDose"):
            if all(key in section for section in self.sections):
                return Stamps(self._times(key), f"{key} in {self.path.name}")
        return None

    def pixel_size(self, frame_shape: tuple[int, int]) -> float | None:
        """In ångström, unless the stack has been binned or cropped since."""
        stated_shape = self.opening.text("ImageSize", "").split()[::-1]
        if stated_shape and stated_shape != [str(size) for size in frame_shape]:
            return None
        return self.opening.number("PixelSpacing", 0) or None

    def _times(self, key: str) -> np.ndarray:
        if key != "DateTime":
            return np.array([section.number(key) for section in self.sections])
        texts = [section.text(key) for section in self.sections]
        try:
            return clock_seconds(texts)
        except ValueError:
            return np.empty(0)  # The recording notes that they are unusable.


def _matches(listed: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """For each `listed` angle, the index of its tilt. A list may have an offset, or the other sign.

    Where they cannot be matched, it gives all the tilts in order.
    """
    in_order = np.arange(len(tilts))
    if len(listed) == len(tilts):
        ranks = listed.argsort().argsort()
        is_negated = (ranks == (-tilts).argsort().argsort()).all()
        return in_order if is_negated else tilts.argsort()[ranks]
    misses = np.degrees(np.abs(listed[:, None] - tilts))
    return misses.argmin(1) if misses.min(1).max() < SAME_TILT else in_order
