"""Runs the notebooks, or those named, and stores their outputs in them."""

import sys
from pathlib import Path

import nbclient
import nbformat

if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbclient.execute(
            nbformat.read(path, as_version=4), cwd=str(path.parent), record_timing=False
        )
        nbformat.write(notebook, path)
