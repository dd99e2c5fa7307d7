"""One array as sealed Zarr files.

Zarr encodes and decodes in memory, a chunk at a time, and never touches the store: left to itself
it reads a missing chunk as zeros, accepts swapped chunks, and does not flush what it writes.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from srpca_dask.stores.location import Location
from srpca_dask.stores.manifest import (
    MARK,
    METADATA,
    NUMBERS,
    TEXT,
    Entry,
    Seal,
    chunk_grid,
    damaged,
)

if TYPE_CHECKING:
    import zarr

CHUNK_BYTES = 8 * 2**20
_TYPICAL_TEXT_BYTES = 32


def stored_dtype(name: str, values: np.ndarray) -> str:
    """Name the Zarr data type of an array, or refuse the array."""
    if values.dtype.name in NUMBERS:
        return values.dtype.name
    if values.dtype.kind in "OTU" and all(isinstance(value, str) for value in values.flat):
        return TEXT
    raise ValueError(
        f"Cannot store the array {name!r} of type {values.dtype}. "
        "Give numbers, or text with no missing value."
    )


def write_array(location: Location, folder: str, values: np.ndarray) -> Entry:
    """Write an array as a folder of files, and return their seals."""
    name = folder.rpartition("/")[2]
    dtype = stored_dtype(name, values)
    item_bytes = _TYPICAL_TEXT_BYTES if dtype == TEXT else values.itemsize
    chunk_shape = _even_chunks(values.shape, CHUNK_BYTES // item_bytes)
    # xarray needs names for the axes, and takes axes of one name to be of one length.
    axes = [f"{name}:{axis}" for axis in range(values.ndim)]
    array, files = _in_memory(dtype, values.shape, chunk_shape, axes)

    def put(key: str) -> Seal:
        content = files.pop(key).to_bytes()
        location.write(f"{folder}/{key}", content)
        return Seal.of(content)

    location.make_folder(folder)
    metadata = put(METADATA)
    seals = []
    for key, region in _regions(values.shape, chunk_shape):
        array[region] = np.asarray(values[region], dtype=array.dtype, order="C")
        seals.append(put(key))
    return Entry(dtype, values.shape, chunk_shape, metadata, tuple(seals))


def read_array(location: Location, folder: str, entry: Entry) -> np.ndarray:
    """Read an array, checking each file against its seal. Text comes as Python strings."""
    from zarr.buffer import cpu

    for key, seal in sealed_files(folder, entry).items():
        if location.size(key) != seal.size:  # Before allocating what the manifest declares.
            raise damaged(location, f"{key} has the wrong size")
    read_sealed(location, f"{folder}/{METADATA}", entry.metadata)
    # Built from the manifest, so that a store cannot choose which codecs run.
    array, files = _in_memory(entry.dtype, entry.shape, entry.chunk_shape)
    values = np.empty(entry.shape, object if entry.dtype == TEXT else entry.dtype)
    regions = _regions(entry.shape, entry.chunk_shape)
    for (key, region), seal in zip(regions, entry.chunks, strict=True):
        content = read_sealed(location, f"{folder}/{key}", seal)
        files[key] = cpu.Buffer.from_bytes(content)
        try:
            count = int.from_bytes(content[:4], "little")
            if entry.dtype == TEXT and count != math.prod(entry.chunk_shape):
                raise ValueError(f"it declares {count} strings")
            values[region] = array[region]
        except ValueError as error:
            raise damaged(location, f"{folder}/{key} cannot be decoded ({error})") from None
        del files[key]
    return values


def read_sealed(location: Location, key: str, seal: Seal) -> bytes:
    """Read a file that must match its seal."""
    content = location.read(key)
    if Seal.of(content) != seal:
        raise damaged(location, f"{key} does not match its checksum")
    return content


def sealed_files(folder: str, entry: Entry) -> dict[str, Seal]:
    """Give the key and the seal of each file of an array."""
    keys = [METADATA, *(key for key, _ in _regions(entry.shape, entry.chunk_shape))]
    seals = [entry.metadata, *entry.chunks]
    return {f"{folder}/{key}": seal for key, seal in zip(keys, seals, strict=True)}


def _even_chunks(shape: tuple[int, ...], room: int) -> tuple[int, ...]:
    # Zarr pads the last chunk to full size, so equal pieces waste the least.
    steps = []
    for length in reversed(shape):
        step = math.ceil(length / math.ceil(length / room)) if length else 1
        steps.append(step)
        room //= step
    return tuple(reversed(steps))


def _regions(shape: tuple[int, ...], chunk_shape: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    if 0 in shape:  # Its other axes may be vast, and cost nothing to declare.
        return
    for index in np.ndindex(chunk_grid(shape, chunk_shape)):
        region = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, chunk_shape, strict=True))
        yield ".".join(["c", *map(str, index)]), region


def _in_memory(
    dtype: str, shape: tuple[int, ...], chunk_shape: tuple[int, ...], axes: list[str] | None = None
) -> tuple["zarr.Array", dict[str, Any]]:
    # Zarr is slow to import, and many commands never open a store.
    import zarr
    from zarr.codecs import BytesCodec, Crc32cCodec, VLenUTF8Codec

    files: dict[str, Any] = {}
    array = zarr.create_array(
        files,
        shape=shape,
        chunks=chunk_shape,
        dtype=str if dtype == TEXT else dtype,
        filters=None,
        serializer=VLenUTF8Codec() if dtype == TEXT else BytesCodec(endian="little"),
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=axes,
        attributes={MARK: {}},
        config={"write_empty_chunks": True},
        zarr_format=3,
    )
    return array, files
