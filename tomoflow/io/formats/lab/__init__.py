"""Laboratory cone-beam scanners, with a module for each maker."""

from pathlib import Path

from tomoflow.io.formats.lab import skyscan
from tomoflow.io.stacks import UnusableError

HEADER_SUFFIXES = (".xtekct", ".pca")


def header_in(folder: Path) -> Path | None:
    """The scanner's header in a folder, if there is one."""
    files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    found = [file for file in files if file.suffix.lower() in HEADER_SUFFIXES]
    if not found:
        found = skyscan.logs_among(files)
    if len(found) > 1:
        raise UnusableError(f"{folder} holds both {found[0].name} and {found[1].name}; name one of them")
    return found[0] if found else None
