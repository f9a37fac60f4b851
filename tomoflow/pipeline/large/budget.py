"""How much memory a reconstruction needs, and how much of a budget is left."""

import math
import os
from contextlib import suppress
from pathlib import Path

from tomoflow.data.geometry import Geometry
from tomoflow.runtime import checks, distributed

FLOAT_BYTES = 4

# The copies that a reconstruction in memory holds at its peak.
IMAGE_COPIES = 20
SCAN_COPIES = 16
GATHERED_COPIES = 3  # Of the whole scan, which the first process needs to save a result.
HELD_DURING_FIT = 0.2  # The share of that peak which lies idle while the fit is on a level from the disk.

PROGRAM_BYTES = 7e8  # With all its libraries.
LIBRARY_BYTES = 3e8  # That load on the way, beside what the process has already.
LIBRARIES_LEFT = 0.2  # The part of those that is still reserved once the motion has been found.


def needed(geometry: Geometry) -> float:
    """Estimates the memory that reconstructing a scan whole takes.

    Args:
        geometry: The scan's geometry, with the grid of its image.

    Returns:
        The peak in bytes, in each process of the job.
    """
    scan_copies = max(SCAN_COPIES / distributed.size(), GATHERED_COPIES)
    voxels = math.prod(geometry.grid.shape)
    pixels = math.prod(geometry.projection_shape)
    return float(FLOAT_BYTES * (IMAGE_COPIES * voxels + scan_copies * pixels))


def room(memory: float, loaded: bool = False) -> float:
    """The bytes that are left of a budget for the whole process. `loaded` says that most libraries are."""
    used = LIBRARY_BYTES
    with suppress(OSError):
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        used = resident_pages * os.sysconf("SC_PAGE_SIZE")
    checks.fits(checks.positive(memory, "memory") - used, "that budget", "give a smaller one")
    reserved = LIBRARY_BYTES * LIBRARIES_LEFT if loaded else LIBRARY_BYTES
    left = memory - used - reserved
    if left <= 0:
        raise ValueError(
            f"the program itself takes {checks.gigabytes(memory - left)}, of {memory / 1e9:.2g}; "
            f"allow more memory"
        )
    return left
