"""A list of numbers, as people, spreadsheets and scanners save one."""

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
LARGEST_TEXT = 2**27  # Bytes.
# The words by which a header names a column.
NAMES = {
    "angle": r"angle|theta|tilt|rotation|winkel|θ|(?<![a-z])(rot|deg|rad)(rees?|ians?)?(?![a-z])",
    "time": "^(?!.*(expos|count|dwell)).*(time|zeit|elapsed|sec)|^t($|[ (_])",
    "signal": "signal",
}
ROW_NUMBERS = re.compile(r"^(|#|n[or]?\.?|i|id|idx|index|num\w*|row|view|frame|image|radiograph|proj\w*)$")


def read_angles(path: Path) -> tuple[np.ndarray, list[str]]:
    """Radians, from degrees unless the column's header says otherwise; and any doubt."""
    values, name = _column(path, "angle")
    return (
        (values, [])
        if re.search(r"\brad(ians?)?\b", name.replace("_", " "))
        else (np.radians(values), suspect_degrees(values))
    )


def read_list(path: Path, meaning: str = "signal") -> np.ndarray:
    """One column of a table: the only one, the one that the header names by `meaning`, or FILE:COLUMN."""
    return _column(path, meaning)[0]


def _column(path: Path, meaning: str) -> tuple[np.ndarray, str]:
    choice = None
    if not path.is_file() and ":" in path.name:
        name, _, choice = path.name.rpartition(":")
        path = path.with_name(name)
    header, rows = _table(path)
    if len(rows) == 1 and not header and choice is None:  # The list on one line.
        rows = [(rows[0][0], [cell]) for cell in rows[0][1]]
    width = len(rows[0][1])
    names = [name.lower() for name in header] if len(header) == width else [""] * width

    def is_number(cells: list[str], index: int) -> bool:
        return len(cells) == width and bool(NUMBER.fullmatch(cells[index].removesuffix(":")))

    numeric = [index for index in range(width) if any(is_number(cells, index) for _, cells in rows)]
    if choice is not None:
        fitting = [index for index in range(width) if choice.lower() in (str(index + 1), names[index])]
    else:
        fitting = [index for index in range(width) if re.search(NAMES[meaning], names[index])]
        counting = [
            index
            for index in numeric
            if rows[0][1][index].endswith(":") or (any(names) and ROW_NUMBERS.match(names[index]))
        ]
        fitting = fitting or [index for index in numeric if index not in counting or len(numeric) == 1]
    if not numeric:
        raise ValueError(
            f"line {rows[0][0]} of {path} does not split into numbers; give each line the same columns"
        )
    if len(fitting) != 1:
        titles = f" ({', '.join(header)})" * any(names)
        raise ValueError(
            f"{path} has {width} columns{titles}, and it is unclear which holds the {meaning}s; "
            f"name one by its header or its number, as in {path.name}:{width}"
        )
    for line, cells in rows:
        if not all(is_number(cells, index) for index in {*fitting, numeric[0]}):  # A total has a word first.
            raise ValueError(
                f"line {line} of {path} reads {' '.join(cells)[:40]!r}; "
                f"give each line the same columns of numbers"
            )
    values = np.array([float(cells[fitting[0]].removesuffix(":").replace(",", ".")) for _, cells in rows])
    return values, names[fitting[0]] if width > 1 else " ".join(header).lower()


def _table(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header's cells, and each later line's number and cells. Titles, blank lines and comments go."""
    lines = [
        (number, line.translate(TYPOGRAPHY))
        for number, line in enumerate(read_text(path).splitlines(), start=1)
    ]
    lines = [(number, line) for number, line in lines if line.strip(" \t,;|\xa0")]

    def numbers(line: str) -> bool:
        cells = [cell for cell in re.split(r"[\s,;|:]+", line.partition("#")[0]) if cell]
        return bool(cells) and 2 * sum(map(bool, map(NUMBER.fullmatch, cells))) >= len(cells) + (
            not NUMBER.fullmatch(cells[0]) and "." not in cells[0]
        )

    # Nikon's tables follow another, so a header that names angles starts the table anew.
    named = [
        i
        for i, (_, line) in enumerate(lines[:-1])
        if not numbers(line) and line.lower().split()[0].startswith("proj") and "angle" in line.lower()
    ]
    first = (
        named[-1] + 1
        if named
        else next((i for i, (_, line) in enumerate(lines) if numbers(line)), len(lines))
    )
    body = [(number, text) for number, line in lines[first:] if (text := line.partition("#")[0]).strip()]
    if not body:
        raise ValueError(f"{path} holds no numbers; it should list one per line")
    title = next(
        (line.lstrip("#%") for _, line in reversed(lines[:first]) if re.search(r"[^\W\d]", line)), ""
    )
    separator = _separator(path, title, body)

    def cells(line: str) -> list[str]:
        return [
            cell.strip()
            for cell in re.split(separator, line.strip("\n ").rstrip(" \t,;|\xa0").lstrip(" \xa0"))
        ]

    header = (
        cells(title if separator != r"\s+" else re.sub(r"\s+([(\[])", r"\1", title)) if title.strip() else []
    )
    return header, [(number, cells(line if separator != r"\s+" else line.strip())) for number, line in body]


def _separator(path: Path, title: str, body: list[tuple[int, str]]) -> str:
    texts = [line.strip().strip(",;|").strip() for _, line in body]
    for mark in ";|":
        if mark in texts[0]:
            return re.escape(mark)
    if "\t" in texts[0] and ", " not in texts[0]:
        return r"\t"
    if not all("," in text for text in texts):
        return r"\s+"
    if any("." in text or re.search(r",\s|,[^\s,]*,|,[^\d]", text) for text in texts):
        return ","
    if len(texts[0].split()) > 1:
        return r"\s+"
    if title.strip(" ,").count(",") == 1 and not re.search(
        r"\s", title.replace(", ", ",").split("(")[0].strip()
    ):
        return ","
    # "1,30", "2,45", … could be decimals, or a column of row numbers and a column of values.
    wholes = [text.split(",")[0] for text in texts]
    if len(texts) > 1 and wholes in ([str(row + first) for row in range(len(texts))] for first in (0, 1)):
        raise ValueError(
            f"line {body[0][0]} of {path} reads {texts[0]!r}, which may be one number or two; "
            "write decimals with a point, or add a header"
        )
    return r"\s+"


def suspect_degrees(angles: np.ndarray) -> list[str]:
    """A note, if angles that should be degrees look like radians."""
    if len(angles) < 8 or not np.ptp(angles) <= 2.02 * np.pi:
        return []
    return [f"the angles span only {np.ptp(angles):.3g}°; if they are radians, convert them to degrees"]


def read_text(path: Path) -> str:
    """In any of Unicode's encodings, or else a legacy one, whose digits are the same."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if path.stat().st_size > LARGEST_TEXT:
        raise ValueError(
            f"{path} is {path.stat().st_size / 1e6:.0f} MB, too large for a list or a header; "
            f"name a text file"
        )
    raw = path.read_bytes()
    encoding = next((encoding for mark, encoding in MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding, errors="strict" if encoding == "utf-8-sig" else "replace")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
