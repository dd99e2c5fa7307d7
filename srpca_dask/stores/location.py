"""The files of a store, on a local disk or behind an fsspec URL."""

import os
import posixpath
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem

from srpca_dask.stores.urls import StorageOptions, open_url, requesting

StorePath = str | os.PathLike[str]

_BUCKETS = {"s3", "gs", "abfs"}
_REQUESTS_AT_ONCE = 16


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
    def of(cls, path: StorePath, storage_options: StorageOptions = None) -> "Location":
        """Interpret a local path or a URL."""
        text = os.fspath(path)
        if not text:
            raise ValueError("The path of the store is empty. Give a name such as model.zarr.")
        if "://" not in text:
            return cls(LocalFileSystem(), Path(os.path.expanduser(text)).absolute().as_posix())
        return cls(*open_url(text, storage_options))

    def __str__(self) -> str:
        return self.root if self.is_local else self.fs.unstrip_protocol(self.root)

    def __truediv__(self, key: str) -> "Location":
        return Location(self.fs, self.path(key))

    @property
    def is_bucket(self) -> bool:
        """Whether this is in an object store, which has no folders and no half-written files."""
        protocols = self.fs.protocol
        return bool(_BUCKETS & ({protocols} if isinstance(protocols, str) else set(protocols)))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def path(self, key: str) -> str:
        return posixpath.join(self.root, key) if key else self.root

    def is_within(self, other: "Location") -> bool:
        """Tell whether this is another folder, or lies at any depth in it."""
        if self.is_local and other.is_local:
            return Path(self.root).resolve().is_relative_to(Path(other.root).resolve())
        return type(self.fs) is type(other.fs) and Path(self.root).is_relative_to(other.root)

    def exists(self, key: str = "") -> bool:
        self.fs.invalidate_cache()
        with self.requesting("read", key):
            return self.fs.exists(self.path(key))

    def is_file(self, key: str = "") -> bool:
        try:
            with self.requesting("read", key):
                return self.fs.info(self.path(key))["type"] == "file"
        except (FileNotFoundError, NotADirectoryError):
            return False

    def names(self, key: str = "") -> list[str]:
        """List a folder. Anything that is not a folder holds nothing."""
        self.fs.invalidate_cache()
        path = self.path(key)
        try:
            if self.is_local:
                return os.listdir(path)
            with self.requesting("list", key):
                listable = self.is_bucket or self.fs.isdir(path)
                found = self.fs.ls(path, detail=False) if listable else []
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [posixpath.basename(name.rstrip("/")) for name in found if name.rstrip("/") != path]

    def files(self, key: str = "") -> list[str]:
        """List the files at any depth of a folder, by their keys within it."""
        self.fs.invalidate_cache()
        inside = f"{self.path(key)}/"
        with self.requesting("list", key):
            found = self.fs.find(self.path(key))
        return [name.removeprefix(inside) for name in found if name.startswith(inside)]

    def is_link(self, key: str) -> bool:
        return self.is_local and os.path.islink(self.path(key))

    def size(self, key: str) -> int:
        with self.requesting("read", key):
            return self.fs.size(self.path(key))

    def read(self, key: str) -> bytes:
        with self.requesting("read", key):
            return self.fs.cat_file(self.path(key))

    def make_folder(self, key: str) -> None:
        """Make a folder whose parent exists. Object stores need none."""
        if self.is_local:
            Path(self.path(key)).mkdir(exist_ok=True)
        elif not self.is_bucket:  # There, fsspec would create a bucket whose name is mistyped.
            with self.requesting("write", key):
                self.fs.makedirs(self.path(key), exist_ok=True)

    def write(self, key: str, content: bytes) -> None:
        with self.requesting("write", key):
            self.fs.pipe_file(self.path(key), content)

    def move(self, key: str, to: str) -> None:
        """Rename a file. An object store copies it, without sending it here."""
        with self.requesting("write", to):
            if self.is_bucket:
                self.fs.cp_file(self.path(key), self.path(to))
            elif self.is_local:
                os.replace(self.path(key), self.path(to))
            else:
                self.fs.mv(self.path(key), self.path(to))
        self.remove(key)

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
        with suppress(FileNotFoundError), self.requesting("delete", key):
            self.fs.rm_file(self.path(key))

    def remove_all(self, keys: Iterable[str]) -> None:
        self.for_each(self.remove, keys)

    def for_each(self, request: Callable[[str], None], keys: Iterable[str]) -> None:
        """Make a request for each key, several at once where each is a round trip."""
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE if self.is_bucket else 1) as pool:
            list(pool.map(request, keys))

    def remove_if_empty(self, key: str) -> None:
        with suppress(OSError):
            if not self.is_bucket and not self.names(key):
                self.fs.rmdir(self.path(key))

    def requesting(self, operation: str, key: str) -> AbstractContextManager[None]:
        """Word the failures of a request about a file."""
        return requesting(operation, str(self / key))
