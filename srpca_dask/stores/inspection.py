"""Questions that can be asked of a store of any kind."""

import os
from functools import partial
from typing import Any

from srpca_dask.stores.chunks import read_sealed, sealed_files
from srpca_dask.stores.location import Location, StorePath
from srpca_dask.stores.manifest import (
    MARK,
    METADATA,
    Manifest,
    Seal,
    as_written,
    damaged,
    generations,
    group_metadata,
    read_manifest,
)
from srpca_dask.stores.reading import read_current
from srpca_dask.stores.urls import StorageOptions, is_web


def is_store(path: StorePath, *, storage_options: StorageOptions = None) -> bool:
    """Tell whether a path holds one of our stores.

    Parameters
    ----------
    path : str or PathLike
        Any local path or fsspec URL.
    storage_options : dict, optional
        Passed to the fsspec file system.

    Returns
    -------
    bool
        True for a damaged, unfinished or newer store too, so that opening it can say what is wrong.
    """
    on_web = is_web(os.fspath(path))
    if on_web and "?" in os.fspath(path):  # It names one file, and nothing can be appended to it.
        return False
    try:
        location = Location.of(path, storage_options)
        if not on_web and generations(location):  # To list a file on the web is to download it.
            return True
        return f'"{MARK}"'.encode() in location.read(METADATA)
    except (OSError, ValueError):
        return False


def describe(path: StorePath, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """Summarise a store from its root file alone.

    Parameters
    ----------
    path : str or PathLike
        A local path or an fsspec URL.
    storage_options : dict, optional
        Passed to the fsspec file system.

    Returns
    -------
    dict
        ``kind``, ``format_version``, ``attrs``, ``bytes`` on disk, and a ``digest`` that is equal
        for stores of equal kind, attributes and arrays.
    """
    manifest = read_manifest(Location.of(path, storage_options))
    return {
        "kind": manifest.kind,
        "format_version": manifest.format_version,
        "attrs": manifest.attrs,
        "bytes": len(manifest.to_bytes()) + sum(seal.size for seal in _files(manifest).values()),
        "digest": manifest.digest(),
    }


def verify(path: StorePath, *, storage_options: StorageOptions = None) -> None:
    """Read every file of a store, one at a time, and check it against its checksum.

    Parameters
    ----------
    path : str or PathLike
        A local path or an fsspec URL.
    storage_options : dict, optional
        Passed to the fsspec file system.

    Raises
    ------
    ValueError
        Naming the first file that is missing or damaged.
    """
    location = Location.of(path, storage_options)
    read_current(location, None, partial(_verify_files, location))


def _verify_files(location: Location, manifest: Manifest) -> None:
    files, group = _files(manifest), f"{manifest.generation}/{METADATA}"
    if Seal.of(as_written(location.read(group))) != files.pop(group):
        raise damaged(location, f"{group} does not match its checksum")
    for key, seal in files.items():
        read_sealed(location, key, seal)


def _files(manifest: Manifest) -> dict[str, Seal]:
    files = {f"{manifest.generation}/{METADATA}": Seal.of(group_metadata({}))}
    for name, entry in manifest.arrays.items():
        files |= sealed_files(f"{manifest.generation}/{name}", entry)
    return files
