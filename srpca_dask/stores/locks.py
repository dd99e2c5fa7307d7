"""An exclusive lock that the operating system releases when its holder dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK_NAME = ".srpca-lock"

_open_descriptors: set[int] = set()


class BusyError(OSError):
    """Another run holds the lock on a folder."""


class NoLocksError(OSError):
    """The file system has no locks."""


@contextmanager
def lock_folder(folder: Path, *, wait: bool) -> Iterator[None]:
    """Hold a folder against every other thread and process.

    Parameters
    ----------
    folder : Path
        An existing folder.
    wait : bool
        Whether to wait for another holder, or raise `BusyError`.
    """
    path = folder / LOCK_NAME
    while True:
        # A file rather than the folder itself, since NFS locks only what is open for writing.
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        _open_descriptors.add(descriptor)
        try:
            _acquire(descriptor, path, wait)
            # A holder removes the file as it leaves, so ours may by now be a lock on nothing.
            if _is_at(descriptor, path):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return
        finally:
            _open_descriptors.discard(descriptor)
            os.close(descriptor)


def _acquire(descriptor: int, path: Path, wait: bool) -> None:
    try:
        if sys.platform == "win32":
            raise OSError(errno.ENOSYS, "flock")
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise BusyError(
            f"Another run is working in {path.parent}. Try again when it has ended."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        raise NoLocksError(
            f"The file system of {path.parent} has no locks. Use a folder on one that has."
        ) from error


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _drop_in_child() -> None:
    # A forked worker shares its parent's locks, and would keep them after the parent is killed.
    while _open_descriptors:
        os.close(_open_descriptors.pop())


if sys.platform != "win32":
    import fcntl

    os.register_at_fork(after_in_child=_drop_in_child)
