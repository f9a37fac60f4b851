"""Opening a stored result."""

import json
import os

from tomoflow.result import storage
from tomoflow.result.result import FORMAT, FORMAT_VERSION, Result
from tomoflow.result.sequence import SequenceResult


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
        sequence = {name: storage.read_tensor(file["sequence"], name) for name in file.get("sequence", ())}
        result = (SequenceResult if sequence else Result)(
            scan=storage.read_scan(file["scan"]),
            image=storage.read_tensor(file, "image"),
            motion=storage.read_motion(file["motion"]) if "motion" in file else None,
            **{**description, **sequence, "notes": tuple(description["notes"])},
        )
        vars(result)["residual"] = storage.read_tensor(file, "residual")
        return result
