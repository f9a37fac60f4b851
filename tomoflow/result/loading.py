"""Opening a stored result."""

import json
import os
from dataclasses import fields
from typing import Any

from tomoflow.result import storage
from tomoflow.result.registration import Registration
from tomoflow.result.result import FORMAT, FORMAT_VERSION, Result, set_residual
from tomoflow.result.sequence import SequenceResult


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a result that `Result.save` or the command wrote.

    Args:
        path: The HDF5 file.

    Returns:
        The result, on the CPU. It is a `SequenceResult` or a `Registration` if one of those was saved.
        An array over 256 MiB is mapped from the file, and takes memory only where it is used.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is not a result, or has a newer format than this release reads.
    """
    with storage.opened(path, "r") as file:
        if file.attrs.get("format") != FORMAT:
            raise ValueError(f"{path} is not a tomoflow result; if it is a scan, open it with tomoflow.read")
        version = file.attrs["format_version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, past the {FORMAT_VERSION} read here; upgrade tomoflow"
            )
        description = json.loads(file["description"][()])
        kind = _result_class(file)
        parts = {item.name: _read_field(file, item.name) for item in fields(kind) if item.name in file}
        arguments = {**description, **parts, "notes": tuple(description["notes"])}
        result = kind(**arguments)
        set_residual(result, storage.read_tensor(file, "residual"))
        return result


def _result_class(file: storage.Group) -> type[Result]:
    if "frames" in file:
        return SequenceResult
    if "fixed" in file:
        return Registration
    return Result


def _read_field(file: storage.Group, name: str) -> Any:
    if name == "scan":
        return storage.read_scan(file[name])
    if name == "motion":
        return storage.read_motion(file[name])
    return storage.read_tensor(file, name)
