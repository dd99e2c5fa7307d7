"""Stores of named NumPy arrays: models and checkpoints."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from srpca_dask.engine import rows as user_rows
from srpca_dask.engine.rows import Rows
from srpca_dask.stores import attributes
from srpca_dask.stores.chunks import stored_dtype
from srpca_dask.stores.location import Location, StorePath
from srpca_dask.stores.manifest import ARRAY_NAME, Entry, Manifest
from srpca_dask.stores.reading import read_current, read_entries
from srpca_dask.stores.rows import StoredRows, write_rows
from srpca_dask.stores.saving import new_generation
from srpca_dask.stores.urls import StorageOptions

KINDS = ("model", "checkpoint")


def write_arrays(
    path: StorePath,
    kind: str,
    attrs: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray | Rows],
    *,
    storage_options: StorageOptions = None,
) -> None:
    """Save arrays and their attributes, atomically replacing any store of the same kind.

    Parameters
    ----------
    path : str or PathLike
        A local path or an fsspec URL.
    kind : {"model", "checkpoint"}
        What the store holds.
    attrs : mapping
        Numbers (NaN and infinity too), text, None, and lists and dicts of them.
    arrays : mapping of str to ndarray
        Numbers or text of any shape. Names are made of letters, digits, ``_``, ``.`` and ``-``.
    storage_options : dict, optional
        Passed to the fsspec file system.

    Raises
    ------
    FileExistsError
        If `path` holds anything but a store of this kind or an empty folder.
    """
    # Whatever can be refused is refused before a folder is made.
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of store {kind!r}. Use one of {KINDS}.")
    attributes.encode(attrs)
    apart = {name: values for name, values in arrays.items() if isinstance(values, Rows)}
    whole = {name: np.asarray(values) for name, values in arrays.items() if name not in apart}
    folded = [name.lower() for name in arrays]  # Some file systems ignore case.
    for name, values in whole.items():
        if not ARRAY_NAME.fullmatch(name) or folded.count(name.lower()) > 1:
            raise ValueError(
                f"Cannot store an array named {name!r}. Start with a letter or a digit, go on "
                "with those or '_.-', and let names differ by more than case."
            )
        stored_dtype(name, values)
    with new_generation(Location.of(path, storage_options), kind) as draft:
        entries = {name: write_rows(draft, name, rows) for name, rows in apart.items()}
        draft.commit(dict(attrs), entries | draft.write(whole))


def read_arrays(
    path: StorePath, kind: str, *, storage_options: StorageOptions = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Load and check what `write_arrays` saved.

    Parameters
    ----------
    path : str or PathLike
        A local path or an fsspec URL.
    kind : {"model", "checkpoint"}
        What the store must hold.
    storage_options : dict, optional
        Passed to the fsspec file system.

    Returns
    -------
    attrs : dict
        The attributes, with tuples as lists and NumPy scalars as Python's.
    arrays : dict of str to ndarray
        The arrays, with text as object arrays of str.

    Raises
    ------
    FileNotFoundError
        If nothing is at `path`.
    ValueError
        If it is not a store, or is damaged, unfinished, of another kind or of a newer format.
    """
    location = Location.of(path, storage_options)

    def read(manifest: Manifest) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return manifest.attrs, read_entries(location, manifest.generation, manifest.arrays)

    return read_current(location, kind, read)


def open_arrays(
    path: StorePath, kind: str, by_user: str, storage_options: StorageOptions
) -> tuple[dict[str, Any], dict[str, Any]]:
    """As `read_arrays`, but leave the array ``by_user`` in the store if it has very many rows."""
    location = Location.of(path, storage_options)

    def read(manifest: Manifest) -> tuple[dict[str, Any], dict[str, Any]]:
        entries, lazy = dict(manifest.arrays), {}
        if by_user in entries and _is_long(entries[by_user]):
            # A link such as a refresh's `current` may point elsewhere by the time a chunk is read.
            fixed = Location.of(os.path.realpath(location.root)) if location.is_local else location
            lazy[by_user] = StoredRows(
                fixed, f"{manifest.generation}/{by_user}", entries.pop(by_user)
            )
        return manifest.attrs, read_entries(location, manifest.generation, entries) | lazy

    return read_current(location, kind, read)


def _is_long(entry: Entry) -> bool:
    in_rows = entry.dtype == "float32" and entry.shape[1:] == entry.chunk_shape[1:] != ()
    return in_rows and entry.shape[0] > user_rows.MOST_GATHERED + 1
