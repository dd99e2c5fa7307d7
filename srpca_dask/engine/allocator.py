"""Lets a task on a Dask worker use again the memory that it frees.

A nanny has glibc hand each freed array straight back to the system. Work on many small temporary
arrays then spends a third of its time faulting the same pages in again.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings
_KEPT, _LARGEST_REUSED, _USUAL_MMAP = 64 * 2**20, 8 * 2**20, 128 * 2**10


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep some freed memory for a while. Where uses overlap, the first to end ends it for all."""
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if os.name == "posix" else None
    if mallopt is None or not given.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    mallopt(_TRIM_THRESHOLD, _KEPT)
    mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
    try:
        yield
    finally:
        mallopt(_TRIM_THRESHOLD, int(given))
        mallopt(_MMAP_THRESHOLD, _USUAL_MMAP)
