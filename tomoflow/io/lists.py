"""A list of numbers, as people and spreadsheets save one."""

import codecs
import re
from pathlib import Path

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "°": " ", '"': " ", "'": " ", "\ufeff": " ", "\x1a": " "})


def read_list(path: Path) -> np.ndarray:
    """One number per line. Lines of text before the first, blank lines and # comments are passed over."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    values: list[float] = []
    commas: list[tuple[int, str]] = []
    for number, line in enumerate(_decoded(path.read_bytes()).splitlines(), start=1):
        entry = line.partition("#")[0].translate(TYPOGRAPHY).strip().strip(",;").strip()
        if NUMBER.fullmatch(entry):
            values.append(float(entry.replace(",", ".")))
            commas += [(number, entry)] * ("," in entry)
        elif entry and (values or all(map(NUMBER.fullmatch, re.split(r"[\s,;|]+", entry)))):
            raise ValueError(f"line {number} of {path} reads {line.strip()[:40]!r}; keep one number per line")
    if not values:
        raise ValueError(f"{path} holds no numbers; it should list one per line")
    # "1,30", "2,45", … could be decimals, or a column of row numbers and a column of values.
    if len(commas) == len(values) > 1 and [entry.split(",")[0] for _, entry in commas] in (
        [str(row + first) for row in range(len(values))] for first in (0, 1)
    ):
        raise ValueError(
            f"line {commas[0][0]} of {path} reads {commas[0][1]!r}, which may be one number or two; "
            "keep one number per line, with a decimal point"
        )
    return np.array(values)


def suspect_degrees(angles: np.ndarray) -> list[str]:
    """A note, if angles that should be degrees look like radians."""
    if len(angles) < 8 or not np.ptp(angles) <= 2.02 * np.pi:
        return []
    return [f"the angles span only {np.ptp(angles):.3g}°; if they are radians, convert them to degrees"]


def _decoded(raw: bytes) -> str:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:2]:  # UTF-16 without a mark
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:  # Digits are the same in every code page.
        return raw.decode("cp1252", errors="replace")
