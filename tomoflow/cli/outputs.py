"""Finds out before the work starts that its outputs can be written, and says what came of it."""

import shlex
from contextlib import suppress
from pathlib import Path

import h5py

from tomoflow import report
from tomoflow.data.scan import Scan
from tomoflow.result import Result
from tomoflow.result.result import FORMAT
from tomoflow.runtime import files
from tomoflow.runtime.catalogue import RESULT


def claim(force: bool, *paths: Path) -> None:
    for path in paths:
        if files.require_writable(path).exists() and not force:
            raise FileExistsError(f"{path} exists; pass --force to replace it, or choose another --out")


def claim_result(path: Path, force: bool, *endings: str) -> None:
    """With its picture, its page, and any other files beside it."""
    beside = [path.with_suffix(ending) for ending in (".png", ".html", *endings)] if path.name else []
    if path in beside:
        raise ValueError(f"--out names the result, an HDF5 file; try {path.with_suffix('.h5')}")
    if path.is_file() and h5py.is_hdf5(path):
        with suppress(OSError), h5py.File(path) as file:
            if file.attrs.get("format") != FORMAT:  # A scan may keep its images there, behind a link.
                raise ValueError(
                    f"{path} holds data that is no result, and is never replaced; choose another --out"
                )
    claim(force, path, *beside)


def spare(inputs: list[Path | None], outputs: list[Path]) -> None:
    """Not even --force replaces what is being read."""
    for path in outputs:
        if path.exists() and any(given and given.exists() and path.samefile(given) for given in inputs):
            raise ValueError(f"--out would replace the input itself, {path}; name another file")


def present(result: Result, scan: Scan, path: Path, title: str) -> None:
    """Draws a result that is saved at `path`, and prints what to know of it."""
    report.draw(result, picture := path.with_suffix(".png"), scan=scan)
    report.write_html(result, page := path.with_suffix(".html"), scan=scan, title=title)
    print(f"{result.method}: the residual is {result.relative_residual:.2%} of the projections")
    if "axis_column" in result.diagnostics:
        tilt = result.diagnostics.get("axis_tilt_degrees")
        print(
            f"axis: column {result.diagnostics['axis_column']:.2f}"
            + ("" if tilt is None else f", tilted by {tilt:.2f}°")
        )
    if result.verdict:
        print(result.verdict.replace(f"from:{RESULT}", shlex.quote(f"from:{path}")))
    print_notes(result.notes)
    print(f"wrote {path}, {picture} and {page}")


def print_notes(notes: tuple[str, ...]) -> None:
    """A file's own text must not steer the terminal."""
    for note in notes:
        print("note:", "".join(letter if letter.isprintable() else "?" for letter in note))
