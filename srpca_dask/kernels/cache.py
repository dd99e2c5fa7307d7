"""Where compiled kernels are kept.

Numba keys a kernel's machine code on its own file, though the code of other files is inlined into
it, and pip leaves that cache behind in an upgrade. So each state of the sources gets a folder.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import platformdirs

_SOURCES = Path(__file__).parent
_OWN = _SOURCES / "__pycache__"
_PREFIX = "srpca-kernels-"


@cache
def cache_folder() -> Path | None:
    """Return a writable folder that only these sources use, or None if there is none."""
    digest = hashlib.sha256()
    for source in sorted(_SOURCES.glob("*.py")):
        digest.update(source.name.encode() + hashlib.sha256(source.read_bytes()).digest())
    name = _PREFIX + digest.hexdigest()[:16]
    for parent in _places():
        with suppress(OSError):
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
            if parent == _OWN:  # other places may serve other installations too
                _remove_all_but(name)
            return parent / name
    return None


def _places() -> Iterator[Path]:
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        yield Path(chosen)
    yield _OWN
    yield platformdirs.user_cache_path("srpca-dask")
    # A container often has no home. The cache is code, so nobody else may be able to write there.
    if hasattr(os, "getuid"):
        with suppress(OSError):
            private = Path(tempfile.gettempdir(), f"srpca-dask-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            found = private.lstat()
            if found.st_uid == os.getuid() and not found.st_mode & 0o022:
                yield private


def _remove_all_but(name: str) -> None:
    for folder in _OWN.glob(f"{_PREFIX}*"):
        if folder.name != name:
            shutil.rmtree(folder, ignore_errors=True)
