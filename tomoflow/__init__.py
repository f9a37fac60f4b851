"""Reconstructs samples that move while they are scanned, and their motion, from one CT scan."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tomoflow import methods
    from tomoflow.checkpoints import checkpointed
    from tomoflow.geometry import Geometry
    from tomoflow.grid import Grid
    from tomoflow.inversion import least_squares
    from tomoflow.io import Setup, read
    from tomoflow.methods.registration import register
    from tomoflow.motion import Motion
    from tomoflow.operators import Projector, Warp
    from tomoflow.reconstruction import reconstruct
    from tomoflow.result import Result, load
    from tomoflow.scan import Scan
    from tomoflow.solvers import Descent

__all__ = [
    "Descent",
    "Geometry",
    "Grid",
    "Motion",
    "Projector",
    "Result",
    "Scan",
    "Setup",
    "Warp",
    "checkpointed",
    "least_squares",
    "load",
    "methods",
    "read",
    "reconstruct",
    "register",
]

# Names load on first use, so that `import tomoflow` does not wait for torch.
_HOMES = {
    "Descent": "solvers",
    "Geometry": "geometry",
    "Grid": "grid",
    "Motion": "motion",
    "Projector": "operators",
    "Result": "result",
    "Scan": "scan",
    "Setup": "io",
    "Warp": "operators",
    "checkpointed": "checkpoints",
    "least_squares": "inversion",
    "load": "result",
    "read": "io",
    "reconstruct": "reconstruction",
    "register": "methods.registration",
}
_MODULES = (
    "backends",
    "distributed",
    "io",
    "losses",
    "methods",
    "metrics",
    "motion",
    "operators",
    "phantoms",
    "protocols",
    "report",
    "slabs",
    "solvers",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"tomoflow.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"tomoflow.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("tomoflow-ct")
    raise AttributeError(f"module 'tomoflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*_HOMES, *_MODULES, "__version__"})
