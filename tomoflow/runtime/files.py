"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tomoflow.runtime import checks


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Returns `path` as a `Path`, or raises an OSError that says why no file can be written there."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file to write")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()  # Permissions alone do not show a read-only disk.
    except OSError as error:
        raise PermissionError(
            f"cannot write {path}: the folder is not writable ({error.strerror}); choose another"
        ) from None
    return path


def require_space(path: Path, size: float) -> None:
    """Raises OSError unless a file of `size` bytes can be written at `path`."""
    free = shutil.disk_usage(require_writable(path).parent).free
    if size > free:
        raise OSError(
            f"{path} needs {checks.gigabytes(size)}, and its disk has {checks.gigabytes(free)} free; "
            "choose another"
        )


def sync(path: Path) -> None:
    """Waits until the file's contents are on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path beside `path`, which takes its place only if the block ends well."""
    path = require_writable(path)
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Yields a new folder beside `path`, which takes its place only if the block ends well.

    Any folder at `path` is then deleted with all that it holds.
    """
    draft = require_writable(path.with_name(f".{uuid.uuid4().hex}{path.suffix}"))
    old = draft.with_suffix(".old")
    try:
        draft.mkdir()
        yield draft
        if path.exists():
            path.rename(old)  # A rename cannot replace a folder that holds anything.
        draft.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
