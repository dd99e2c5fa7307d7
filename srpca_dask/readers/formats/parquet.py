"""A Parquet file as a table whose pieces are row groups."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from srpca_dask.readers.files.opening import InputFile
from srpca_dask.readers.tables.table import SAMPLE_ROWS, T, Table
from srpca_dask.readers.tables.values import BadRow, flat

_BATCH_ROWS = 2**17
_Implied: TypeAlias = pa.Scalar | range
"""A column that is not stored with the others."""


def parquet_table(file: InputFile) -> Table:
    with _open(file) as parquet:
        schema, facts = parquet.schema_arrow, parquet.metadata
        sizes = [facts.row_group(at).num_rows for at in range(facts.num_row_groups)]
        first = next(parquet.iter_batches(SAMPLE_ROWS, use_threads=False), None)
    head = pa.Table.from_batches([first] if first else [], schema)
    implied = _folder_keys(file) | _range_indexes(schema, sum(sizes))
    keys = {name: key for name, key in implied.items() if name not in schema.names}
    sample = [flat(column) for column in head.columns]
    sample += [_spell_out(key, 0, len(head)) for key in keys.values()]
    names = [re.sub(r"__index_level_\d+__|__null_dask_index__", "", name) for name in schema.names]
    cut = partial(_cut, file, sizes, list(keys.values()))
    return Table(file, names + list(keys), sample, "Parquet", False, cut)


def _folder_keys(file: InputFile) -> dict[str, pa.Scalar]:
    """Return the columns that a partitioned data set keeps in folder names such as year=2024."""
    keys = {}
    for name, text in re.findall(r"([^/=]+)=([^/]*)(?=/)", f"{file.path}/{file.member or ''}"[:-1]):
        if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text):
            keys[name] = pa.scalar(int(text))
        else:
            absent = text == "__HIVE_DEFAULT_PARTITION__"
            keys[name] = pa.scalar(None if absent else unquote(text), pa.string())
    return keys


def _range_indexes(schema: pa.Schema, rows: int) -> dict[str, range]:
    """Return a frame's named index if it is evenly spaced, which pandas keeps as metadata."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and index.get("name")
    }
    return {name: values for name, values in ranges.items() if len(values) == rows}


def _spell_out(column: _Implied, first: int, rows: int) -> pa.Array:
    if isinstance(column, range):
        return pa.array(column.start + column.step * np.arange(first, first + rows))
    return pa.repeat(column, rows)


@contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    from pyarrow.parquet import ParquetFile

    with file.open() as stream:
        source = stream if file.seekable else io.BytesIO(stream.read())
        yield ParquetFile(source, buffer_size=2**20, pre_buffer=False)


def _cut(file: InputFile, sizes: list[int], keys: list[_Implied], rows: int) -> list["_Piece"]:
    """Join small row groups, and divide large ones."""
    pieces, before = [], 0
    groups: list[int] = []
    total = 0
    for at, size in enumerate(sizes):
        groups, total = [*groups, at], total + size
        if at + 1 == len(sizes) or total + sizes[at + 1] > rows:
            count = max(1, round(total / rows))
            edges = [total * step // count for step in range(count + 1)]
            pieces += [
                _Piece(file, groups, before, edges[step], edges[step + 1], keys)
                for step in range(count)
                if total
            ]
            before, groups, total = before + total, [], 0
    return pieces


@dataclass(frozen=True)
class _Piece:
    file: InputFile
    groups: list[int]
    before: int
    """How many rows come before these row groups."""
    begin: int
    end: int
    keys: list[_Implied]

    def read(self, columns: Sequence[int], convert: Callable[[list[pa.Array]], T]) -> T:
        batches, at = [], 0
        with _open(self.file) as parquet:
            names = parquet.schema_arrow.names
            stored = [names[column] for column in columns if column < len(names)]
            for batch in parquet.iter_batches(_BATCH_ROWS, self.groups, stored, use_threads=False):
                if at + len(batch) > self.begin:
                    batches.append(batch[max(0, self.begin - at) : self.end - at])
                at += len(batch)
                if at >= self.end:
                    break
        table = pa.Table.from_batches(batches)
        arrays = [
            flat(table[names[column]])
            if column < len(names)
            else _spell_out(self.keys[column - len(names)], self.before + self.begin, len(table))
            for column in columns
        ]
        try:
            return convert(arrays)
        except BadRow as bad:
            row = self.before + self.begin + bad.row + 1
            raise ValueError(f"{self.file}, row {row}: {bad.why}") from None
