"""Output paths: checked before any work, and replaced only by a whole file."""

import os
import posixpath
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from srpca_dask.readers.files.finding import list_stored
from srpca_dask.stores import StorePath, is_store
from srpca_dask.stores.location import Location, sync
from srpca_dask.stores.saving import new_generation


def check_file(path: StorePath, inputs: Iterable[StorePath] = ()) -> None:
    """Refuse a local file that cannot be written, or that is one of the inputs."""
    if "://" in os.fspath(path):
        raise ValueError(f"{path} is a URL. Write to a local file, and upload that.")
    target = _target(path)
    if target.exists():
        if not target.is_file():
            raise OSError(f"{path} is not a regular file. Give the name of a file to write.")
        if any(target.samefile(file) for file in input_files(inputs, Location.of(target))):
            raise also_an_input(path)
    _probe(target, path)


def check_upload(location: Location, inputs: Iterable[StorePath] = ()) -> None:
    """Refuse a remote file that cannot be written, or that is one of the inputs."""
    if location.root in input_files(inputs, location):
        raise also_an_input(location)
    if location.names():
        raise OSError(f"{location} is a folder. End it in /, or give the name of a file to write.")
    folder, scratch = _remote_scratch(location)
    folder.make_folder("")
    folder.write(scratch, b"")
    folder.remove(scratch)


def also_an_input(path: object) -> ValueError:
    return ValueError(f"{path} is also an input. Choose another name for the output.")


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


@contextmanager
def uploading(location: Location) -> Iterator[BinaryIO]:
    """Open a file that is sent to a URL only once it is whole."""
    folder, scratch = _remote_scratch(location)
    with tempfile.TemporaryDirectory() as temporary:
        whole = Path(temporary, "upload")
        with _explaining(whole, whole), open(whole, "wb") as file:
            yield file
        with location.requesting("write", ""):
            # An object store shows an upload whole or not at all.
            location.fs.put_file(
                str(whole), location.root if location.is_bucket else folder.path(scratch)
            )
    if not location.is_bucket:
        folder.move(scratch, posixpath.basename(location.root))


def _remote_scratch(location: Location) -> tuple[Location, str]:
    folder, name = posixpath.split(location.root)
    return Location(location.fs, folder), _scratch(Path(name)).name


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


def input_files(inputs: Iterable[StorePath], beside: Location) -> list[str]:
    """List the files that are read from the same file system as an output."""
    names = []
    for source in inputs:
        with suppress(OSError, ValueError):  # Reading it will say what is wrong.
            if type(Location.of(source).fs) is type(beside.fs) and not is_store(source):
                names += [file.path for file in list_stored(os.fspath(source), None)[0]]
    return names
