"""Taking a folder for one write, and telling what earlier writes abandoned in it."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from srpca_dask.stores.location import Location, sync
from srpca_dask.stores.locks import NoLocksError, lock_folder

ABANDONED_AFTER = timedelta(days=1)
"""Without a lock, only age tells a killed write from one that is still running."""
STAMP = r"[0-9]{8}T[0-9]{6}Z-[0-9a-f]{16}"
_TRIES = 5
_TIME = "%Y%m%dT%H%M%SZ"


def new_stamp() -> str:
    """Name one write, by the UTC time and a random suffix."""
    return f"{datetime.now(UTC):{_TIME}}-{secrets.token_hex(8)}"


def is_abandoned(name: str) -> bool:
    """Tell whether the write whose stamp ends this name is too old to be running."""
    return name.split("-")[-2] < f"{datetime.now(UTC) - ABANDONED_AFTER:{_TIME}}"


@contextmanager
def claiming(location: Location) -> Iterator[bool]:
    """Make a folder, lock it if it can be locked, and say whether it is.

    The folders that were made go again if the write leaves them empty.
    """
    made: list[Path] = []
    is_new = not (location.is_local or location.is_bucket or location.exists())
    try:
        with ExitStack() as stack:
            with explaining(location):
                alone = location.is_local and _lock(Path(location.root), made, stack)
            yield alone
    finally:
        if is_new:
            location.remove_if_empty("")
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def sweep(location: Location, folder: str, remove: Callable[[Location, str], None]) -> None:
    """Remove a folder to which tasks that have not heard of a failure may still be adding."""
    for _ in range(_TRIES):
        remove(location, folder)
        if not location.exists(folder):
            return


@contextmanager
def explaining(location: Location) -> Iterator[None]:
    """Name the folder in a failure of the disk."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(
            error.errno,
            f"Cannot save to {location}: {error.strerror}. "
            "Check the path, its permissions and the free space.",
        ) from error


def _lock(folder: Path, made: list[Path], stack: ExitStack) -> bool:
    tries = _TRIES
    while True:
        made[:] = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for path in made:
                sync(path.parent)
            stack.enter_context(lock_folder(folder, wait=True))
        except NoLocksError:
            return False
        except FileNotFoundError:
            # A first write that failed while this one waited has taken the folder away.
            if not (tries := tries - 1):
                raise
        else:
            return True
