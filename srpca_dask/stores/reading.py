"""Reading from a store that another process may replace at any moment."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from srpca_dask.stores.chunks import read_array
from srpca_dask.stores.location import Location
from srpca_dask.stores.manifest import Entry, Manifest, damaged, read_manifest

T = TypeVar("T")


def read_current(location: Location, kind: str | None, read: Callable[[Manifest], T]) -> T:
    """Apply `read` to one whole generation, starting again if a save removes it meanwhile."""
    manifest = read_manifest(location, kind)
    while True:
        try:
            return read(manifest)
        except FileNotFoundError as error:
            newer = read_manifest(location, kind)
            if newer.generation == manifest.generation:
                missing = error.filename or error
                raise damaged(location, f"a file is missing ({missing})") from None
            manifest = newer


def read_entries(
    location: Location, generation: str, entries: dict[str, Entry]
) -> dict[str, np.ndarray]:
    """Read some arrays of a generation."""
    return {
        name: read_array(location, f"{generation}/{name}", entry) for name, entry in entries.items()
    }


def out_of_sight(location: Location, what: str = "store") -> OSError:
    """Word the error of a worker that does not find the store."""
    return OSError(
        f"A worker on {socket.gethostname()} cannot see the {what} at {location}. Unless it was "
        "deleted, put it on a file system or at a URL that the client and every worker share."
    )


@dataclass(frozen=True)
class LazyArrays:
    """Some arrays of a store as they were when it was opened, for a worker to read later."""

    location: Location
    generation: str
    digest: str
    entries: dict[str, Entry]

    def read(self) -> dict[str, np.ndarray]:
        try:
            return read_entries(self.location, self.generation, self.entries)
        except (FileNotFoundError, NotADirectoryError):
            if not self.location.names():
                raise out_of_sight(self.location) from None
        return read_current(self.location, None, self._read_if_unchanged)

    def _read_if_unchanged(self, manifest: Manifest) -> dict[str, np.ndarray]:
        # Ratings saved over their own store are still there, in a new generation.
        if manifest.digest() != self.digest:
            raise OSError(
                f"The store at {self.location} was replaced after it was opened, or this worker "
                "sees another store at that path. Open it again."
            )
        entries = {name: manifest.arrays[name] for name in self.entries}
        return read_entries(self.location, manifest.generation, entries)
