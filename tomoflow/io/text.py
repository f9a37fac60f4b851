"""Text files, in whichever encoding and letter case they were saved, and the clock times in them."""

import codecs
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

MAX_TEXT_BYTES = 2**27
CLOCK = re.compile(r"(?<![\d:])\d{1,2}:\d\d:\d\d(?:[.,]\d+)?")
SECONDS_PER_DAY = 86400
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Reads a file in any of Unicode's encodings, or else in a legacy one, whose digits are the same."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is {size / 1e6:.0f} MB, too large for a list or a header; name a text file")

    content = path.read_bytes()
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    if b"\0" in content[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def beside(path: Path, *names: str) -> Path | None:
    """The first of the named files that lies in the folder of `path`, in any letter case."""
    files = {file.name.lower(): file for file in sorted(path.parent.iterdir())}
    for name in names:
        file = files.get(name.lower())
        if file is not None and file.is_file():
            return file
    return None


def clock_seconds(texts: Sequence[str]) -> np.ndarray:
    """The seconds since the earliest of some times such as 14:00:02, which may have a date.

    Of a date such as 01/02/2024, either number may be the day. The reading that takes less time is chosen.
    Times without a date are taken to be in order, and to pass midnight where they fall by over half a day.
    """
    from dateutil.parser import parse

    def moment(text: str, day_first: bool) -> float:
        try:
            if CLOCK.search(text):
                return (parse(text, default=start, dayfirst=day_first, ignoretz=True) - start).total_seconds()
        except (ValueError, OverflowError):
            pass
        raise ValueError(f"{text[:40]!r} is no time; write times as 14:00:02 or as 2024-02-03 14:00:02")

    start = datetime(2000, 1, 1)
    readings = [np.array([moment(text, day_first) for text in texts]) for day_first in (False, True)]
    seconds = min(readings, key=np.ptp)
    has_dates = not 0 <= seconds[0] < SECONDS_PER_DAY
    if not has_dates:
        seconds = np.unwrap(seconds, period=SECONDS_PER_DAY)
    return seconds - seconds.min()
