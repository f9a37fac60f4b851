"""Import paths that a release has offered, and whose modules now lie elsewhere.

Each old path gives the very module of the new one, so old programs and their pickles keep working.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

NEW_PATHS = {
    "tomoflow.checkpoints": "tomoflow.runtime.checkpoints",
    "tomoflow.distributed": "tomoflow.runtime.distributed",
    "tomoflow.geometry": "tomoflow.data.geometry",
    "tomoflow.grid": "tomoflow.data.grid",
    "tomoflow.inversion": "tomoflow.methods.still.least_squares",
    "tomoflow.io.export": "tomoflow.io.exports.images",
    "tomoflow.io.vtk": "tomoflow.io.exports.vtk",
    "tomoflow.protocols": "tomoflow.data.protocols",
    "tomoflow.reconstruction": "tomoflow.pipeline.reconstruction",
    "tomoflow.scan": "tomoflow.data.scan",
    "tomoflow.shares": "tomoflow.runtime.shares",
    "tomoflow.slabs": "tomoflow.pipeline.slabs",
}


class OldPaths(MetaPathFinder, Loader):
    """Answers the import of an old path. Nothing is loaded before that."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name not in NEW_PATHS:
            return None
        return ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(NEW_PATHS[module.__name__])
