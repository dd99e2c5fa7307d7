"""Tables out, as Parquet or CSV: whole or not at all, and a partition at a time."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import dask
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srpca_dask.engine.scheduling import Scheduler, compute, sending_data
from srpca_dask.readers.finding import find_files
from srpca_dask.stores import StorePath, is_store
from srpca_dask.stores.location import Location, sync
from srpca_dask.stores.saving import new_generation

_FORMULA = r"^([\t\r]|\s*[=+\-@])"
_NEGATIVE_INTEGER = r"^-[1-9][0-9]*$"


def write_table(frame: Any, path: StorePath, *, inputs: Iterable[StorePath] = ()) -> int:
    """Write a table's columns to one file, replacing it atomically, and count the rows.

    Parameters
    ----------
    frame : pandas.DataFrame, dask.dataframe.DataFrame or iterable of pandas.DataFrame
        Partitions pass through this process in order, so workers need not see the path.
    path : str or PathLike
        A local file ending in .parquet, which is exact, or .csv, where text that a spreadsheet
        would run as a formula gets a leading apostrophe.
    inputs : paths, globs or folders
        What the table was made from, which must not be overwritten.
    """
    check_table(path, inputs)
    write = _WRITERS[Path(path).suffix.lower()]
    rows = 0

    def tables() -> Iterator[pa.Table]:
        nonlocal rows
        for part in partitions(frame):
            rows += len(part)
            yield pa.Table.from_pandas(part, preserve_index=False)

    with replacing(path) as file:
        write(tables(), file)
    return rows


def partitions(frame: Any) -> Iterator[pd.DataFrame]:
    """Bring a frame's partitions into this process in order, a few at a time."""
    if not dask.is_dask_collection(frame):
        yield from [frame] if isinstance(frame, pd.DataFrame) else frame
        return
    scheduler, parts = Scheduler(), frame.to_delayed()
    width = len(scheduler.threads())
    if scheduler.client is None:
        for start in range(0, len(parts), width):
            yield from compute(*parts[start : start + width])
        return
    # One graph, so that the model is sent once. Workers spill what is not yet collected.
    with sending_data():
        waiting = scheduler.client.compute(parts)[::-1]
    while waiting:
        yield waiting.pop().result()


def check_table(path: StorePath, inputs: Iterable[StorePath] = ()) -> None:
    """Refuse now, before any work, what `write_table` would refuse."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise ValueError(f"Cannot tell the format of {path}. End its name in .parquet or .csv.")
    check_file(path, inputs)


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


def _write_parquet(tables: Iterator[pa.Table], file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    # A column of Python objects has no type until it has a row.
    first = next(tables)
    while not len(first) and (following := next(tables, None)) is not None:
        first = following
    with pq.ParquetWriter(file, first.schema) as writer:
        for table in filter(len, chain([first], tables)):
            writer.write_table(table.cast(first.schema))


def _write_csv(tables: Iterator[pa.Table], file: BinaryIO) -> None:
    from pyarrow import csv

    for index, table in enumerate(tables):
        names = _defused(pa.array(table.column_names, pa.string())).to_pylist()
        safe = pa.table([_defused(column) for column in table.columns], names=names)
        csv.write_csv(safe, file, csv.WriteOptions(include_header=not index))


def _defused(column: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    matches = (pc.match_substring_regex(column, it) for it in (_FORMULA, _NEGATIVE_INTEGER))
    return pc.if_else(pc.and_not(*matches), pc.utf8_replace_slice(column, 0, 0, "'"), column)


_WRITERS = {".parquet": _write_parquet, ".csv": _write_csv}
