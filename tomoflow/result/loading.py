"""Opening a stored result."""

import json
import os
from dataclasses import fields

from tomoflow.result import storage
from tomoflow.result.registration import Registration
from tomoflow.result.result import FORMAT, FORMAT_VERSION, Result
from tomoflow.result.sequence import SequenceResult

GROUPS = {"scan": storage.read_scan, "motion": storage.read_motion}


def load(path: str | os.PathLike[str]) -> Result:
    """Opens what `Result.save` wrote."""
    with storage.opened(path, "r") as file:
        if file.attrs.get("format") != FORMAT:
            raise ValueError(f"{path} is not a tomoflow result; if it is a scan, open it with tomoflow.read")
        if (found := file.attrs["format_version"]) > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {found}, past the {FORMAT_VERSION} read here; upgrade tomoflow"
            )
        description = json.loads(file["description"][()])
        kind = SequenceResult if "frames" in file else Registration if "fixed" in file else Result
        parts = {
            name: GROUPS[name](file[name]) if name in GROUPS else storage.read_tensor(file, name)
            for name in (item.name for item in fields(kind))
            if name in file
        }
        result = kind(**{**description, **parts, "notes": tuple(description["notes"])})
        vars(result)["residual"] = storage.read_tensor(file, "residual")
        return result
