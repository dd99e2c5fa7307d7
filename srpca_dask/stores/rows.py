"""The rows of millions of users in a store. Workers that see the store write and read them."""

import threading
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from srpca_dask.engine.rows import Rows, Spool, must_outlive
from srpca_dask.engine.scheduling import Scheduler, compute
from srpca_dask.stores.chunks import Coder, Form, begin_array, check_sizes, checked, regions
from srpca_dask.stores.claims import explaining
from srpca_dask.stores.location import Location
from srpca_dask.stores.manifest import METADATA, Entry, Seal
from srpca_dask.stores.saving import Draft


class _Chunk(NamedTuple):
    location: Location
    folder: str
    form: Form
    key: str
    region: Any

    @property
    def path(self) -> str:
        return f"{self.folder}/{self.key}"


def write_rows(draft: Draft, name: str, rows: Rows) -> Entry:
    """Have the workers write the chunks, or failing that pass them through here one by one."""
    location, folder = draft.location, f"{draft.generation}/{name}"
    form = Form("float32", rows.shape, (rows.step, *rows.shape[1:]))
    with explaining(location):
        metadata = begin_array(location, folder, form)
    chunks, client = (
        [_Chunk(location, folder, form, *it) for it in regions(form)],
        Scheduler().client,
    )
    held = rows.on_workers(client) if client and _all_see(client, location, folder) else None
    if held is None:
        seals = [_write(chunk, rows.read(number)) for number, chunk in enumerate(chunks)]
    else:
        pairs = zip(chunks, held, strict=True)
        seals = list(
            compute(*(dask.delayed(partial(_write, chunk))(values) for chunk, values in pairs))
        )
    with explaining(location):
        location.sync([f"{folder}/{METADATA}", folder, draft.generation])
    return Entry(*form, metadata, tuple(seals))


class StoredRows(Rows):
    """Rows that are read from a store as they are needed."""

    def __init__(self, location: Location, folder: str, entry: Entry) -> None:
        super().__init__(entry.shape, entry.chunk_shape[0])
        check_sizes(location, folder, entry)
        form = Form(entry.dtype, entry.shape, entry.chunk_shape)
        self._chunks = [_Chunk(location, folder, form, *it) for it in regions(form)]
        self._seals = entry.chunks
        self._copy: Spool | _OpenFiles | None = _secure(self._chunks) if must_outlive() else None

    def read(self, number: int) -> np.ndarray:
        content = None if self._copy is None else self._copy[number]
        return _read(self._chunks[number], self._seals[number], content)

    def on_workers(self, client: Any) -> Sequence[Delayed] | None:
        if not _all_see(client, self._chunks[0].location, self._chunks[0].folder):
            return None
        pairs = zip(self._chunks, self._seals, strict=True)
        return [dask.delayed(partial(_read, chunk, seal, None))() for chunk, seal in pairs]


class _OpenFiles:
    """A file that is open can be read even after it has been deleted."""

    def __init__(self, paths: Sequence[str]) -> None:
        with ExitStack() as stack:
            self._files = [stack.enter_context(open(path, "rb")) for path in paths]
            weakref.finalize(self, stack.pop_all().close)
        self._lock = threading.Lock()

    def __getitem__(self, number: int) -> bytes:
        with self._lock:
            self._files[number].seek(0)
            return self._files[number].read()


def _secure(chunks: Sequence[_Chunk]) -> Spool | _OpenFiles:
    """Guard against the store's being replaced or pruned."""
    if chunks[0].location.is_local and len(chunks) <= _spare_descriptors():
        return _OpenFiles([chunk.location.path(chunk.path) for chunk in chunks])
    spool = Spool()
    for chunk in chunks:
        spool.add(chunk.location.read(chunk.path))
    return spool


def _spare_descriptors() -> int:
    try:
        import resource
    except ImportError:  # Windows, where an open file could not be replaced
        return 0
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4


def _all_see(client: Any, location: Location, folder: str) -> bool:
    Scheduler().threads()
    answers = client.run(location.exists, f"{folder}/{METADATA}", on_error="return")
    return all(answer is True for answer in answers.values())


def _write(chunk: _Chunk, values: np.ndarray) -> Seal:
    with explaining(chunk.location):
        seal = Coder(chunk.form).write(
            chunk.location, chunk.folder, chunk.key, chunk.region, values
        )
        chunk.location.sync([chunk.path])
    return seal


def _read(chunk: _Chunk, seal: Seal, content: bytes | None) -> np.ndarray:
    try:
        content = chunk.location.read(chunk.path) if content is None else content
    except FileNotFoundError:
        raise OSError(
            f"The model at {chunk.location} was replaced or removed after it was opened, or a "
            "worker cannot see it. Open it again."
        ) from None
    content = checked(chunk.location, chunk.path, seal, content)
    return Coder(chunk.form).decode(chunk.location, chunk.folder, chunk.key, chunk.region, content)
