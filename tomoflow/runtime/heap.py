"""Returns freed memory to the system."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache


def release_freed() -> None:
    """Returns the pages that the C library holds on to for later. It does nothing without glibc.

    glibc keeps freed arrays of up to 32 MB in its heap, where the gaps between live ones stay resident.
    """
    trim = _malloc_trim()
    if trim is not None:
        trim(ctypes.c_size_t(0))


@cache
def _malloc_trim() -> Callable[[ctypes.c_size_t], int] | None:
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None), "malloc_trim", None)
