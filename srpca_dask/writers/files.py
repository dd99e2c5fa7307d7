"""Output paths: checked before any work, and replaced only by a whole file."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from srpca_dask.readers.files.finding import find_files
from srpca_dask.stores import StorePath, is_store
from srpca_dask.stores.location import Location, sync
from srpca_dask.stores.saving import new_generation


def check_file(path: StorePath, inputs: Iterable[StorePath] = ()) -> None:
    """Refuse a file that cannot be written, or that is one of the inputs."""
    if "://" in os.fspath(path):
        raise ValueError(f"{path} is a URL. Write to a local file, and upload that.")
    target = _target(path)
    if target.exists():
        if not target.is_file():
            raise OSError(f"{path} is not a regular file. Give the name of a file to write.")
        if any(target.samefile(file) for source in inputs for file in _local_files(source)):
            raise ValueError(f"{path} is also an input. Choose another name for the output.")
    _probe(target, path)


def check_store(path: StorePath, kind: str) -> None:
    """Refuse a path at which a store of this kind could not be saved, and leave it as it is."""
    location = Location.of(path)
    if location.is_local and not location.exists():
        new = Path(location.root)
        while not new.parent.exists():  # Saving makes the missing folders.
            new = new.parent
        _probe(new, path)
        return
    with suppress(_Rehearsed), new_generation(location, kind):
        raise _Rehearsed


class _Rehearsed(Exception):
    """Abandons a save that was begun only to see that it can be."""


def _probe(target: Path, path: StorePath) -> None:
    with _explaining(path):
        probe = _scratch(target)
        probe.touch(exist_ok=False)
        probe.unlink()


@contextmanager
def replacing(path: StorePath) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole and on the disk."""
    target = _target(path)
    scratch = _scratch(target)
    try:
        with _explaining(path, scratch), open(scratch, "xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        with _explaining(path):
            os.replace(scratch, target)
            sync(target.parent)
    finally:
        scratch.unlink(missing_ok=True)


def _target(path: StorePath) -> Path:
    return Path(path).expanduser().resolve()


def _scratch(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")


@contextmanager
def _explaining(path: StorePath, only: Path | None = None) -> Iterator[None]:
    """Name the output in a failure, unless that is about a file other than `only`."""
    try:
        yield
    except OSError as error:
        if error.errno is None or (only and error.filename not in (None, str(only))):
            raise
        advice = "Check that its folder exists, its permissions and the free space."
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}. {advice}") from error


def _local_files(source: StorePath) -> list[str]:
    if _target(source).is_file():
        return [str(_target(source))]
    if is_store(source):
        return []
    try:
        names = [str(file) for file in find_files(source, None)[0]]
    except (OSError, ValueError):  # Reading it will say what is wrong.
        return []
    return [name for name in names if os.path.isfile(name)]
