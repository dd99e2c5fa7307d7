"""The files of a store, on a local disk or behind an fsspec URL."""

import os
import posixpath
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem

StorePath = str | os.PathLike[str]


def sync(path: str | Path) -> None:
    """Wait until a local file, or a folder's list of names, is on the disk."""
    if sys.platform == "win32":  # It cannot open a folder, nor flush a file open for reading.
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Location:
    """A folder that means the same to every worker. Keys are relative to it."""

    fs: fsspec.AbstractFileSystem
    root: str

    @classmethod
    def of(cls, path: StorePath) -> "Location":
        """Interpret a local path or a URL."""
        text = os.fspath(path)
        if not text:
            raise ValueError("The path of the store is empty. Give a name such as model.zarr.")
        if "://" not in text:
            return cls(LocalFileSystem(), Path(os.path.expanduser(text)).absolute().as_posix())
        try:
            fs, root = fsspec.url_to_fs(text)
        except (ImportError, ValueError) as error:
            raise ValueError(
                f"Cannot open {text}: {error}. Check the URL, or install its fsspec package."
            ) from error
        return cls(fs, root)

    def __str__(self) -> str:
        return self.root if self.is_local else self.fs.unstrip_protocol(self.root)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def path(self, key: str) -> str:
        return posixpath.join(self.root, key) if key else self.root

    def exists(self, key: str = "") -> bool:
        self.fs.invalidate_cache()
        return self.fs.exists(self.path(key))

    def names(self, key: str = "") -> list[str]:
        """List a folder. Anything that is not a folder holds nothing."""
        self.fs.invalidate_cache()
        path = self.path(key)
        try:
            if self.is_local:
                return os.listdir(path)
            found = self.fs.ls(path, detail=False) if self.fs.isdir(path) else []
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [posixpath.basename(name.rstrip("/")) for name in found if name.rstrip("/") != path]

    def is_link(self, key: str) -> bool:
        return self.is_local and os.path.islink(self.path(key))

    def size(self, key: str) -> int:
        return self.fs.size(self.path(key))

    def read(self, key: str) -> bytes:
        return self.fs.cat_file(self.path(key))

    def make_folder(self, key: str) -> None:
        """Make a folder whose parent exists. Object stores need none."""
        if self.is_local:
            Path(self.path(key)).mkdir(exist_ok=True)
        else:
            self.fs.makedirs(self.path(key), exist_ok=True)

    def write(self, key: str, content: bytes) -> None:
        self.fs.pipe_file(self.path(key), content)

    def sync(self, keys: Iterable[str]) -> None:
        """Make files and folders survive a power cut. A finished upload already does."""
        if self.is_local:
            for key in keys:
                sync(self.path(key))

    def replace(self, key: str, content: bytes, *, scratch: str) -> None:
        """Put a file in place in one step."""
        if not self.is_local:  # An object store shows an upload whole or not at all.
            self.write(key, content)
            return
        self.write(scratch, content)
        self.sync([scratch])
        os.replace(self.path(scratch), self.path(key))
        self.sync([posixpath.dirname(key)])

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm_file(self.path(key))

    def remove_if_empty(self, key: str) -> None:
        with suppress(OSError):
            if not self.names(key):
                self.fs.rmdir(self.path(key))
