"""Tells formats apart by their first bytes, and opens the files of one table."""

import re
from collections.abc import Sequence

from srpca_dask.readers.files.finding import name_some
from srpca_dask.readers.files.opening import InputFile
from srpca_dask.readers.formats.parquet import parquet_table
from srpca_dask.readers.options import Options
from srpca_dask.readers.tables.names import simplify
from srpca_dask.readers.tables.table import Table
from srpca_dask.readers.text.decoding import detect_encoding, is_multibyte
from srpca_dask.readers.text.delimited import text_table

_READ = {"parquet": rb"PAR1[\x00-\x1f]", "mtx": rb"(?i)%%MatrixMarket", "npz": rb"PK\x03\x04"}
_NOT_READ = {
    "a pickle, which could run code when it is loaded": rb"\x80[\x02-\x05]",
    "a NumPy array (Ratings.from_matrix takes one)": rb"\x93NUMPY",
    "a spreadsheet": rb"\xd0\xcf\x11\xe0",
    "a tar archive": rb"(?s).{257}ustar",
    "JSON": rb'\s*(\[\s*)?\{\s*"',
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml)",
    "a Git LFS pointer, not the data": rb"version https://git-lfs",
}


def format_of(file: InputFile, options: Options) -> str:
    head = file.head(1024)
    for name, mark in _READ.items():
        if re.match(mark, head):
            return name
    what = next((what for what, mark in _NOT_READ.items() if re.match(mark, head)), None)
    controls = len(re.findall(rb"[\x00\x02-\x08\x0e-\x19]", head))
    if controls > 2 + len(head) // 50 and not is_multibyte(
        options.encoding or detect_encoding(head)
    ):
        what = what or "binary, not text"
    if what:
        raise ValueError(f"{file} is {what}. Give a table as delimited text or Parquet.")
    return "text"


def open_tables(files: Sequence[InputFile], options: Options, needed: int) -> list[Table]:
    """Open files, and refuse them unless they have the same columns."""
    tables: list[Table] = []
    for file in files:
        kind = format_of(file, options)
        if kind in ("mtx", "npz"):
            raise ValueError(f"{file} is a matrix, not a table. Give it alone to read_ratings.")
        table = parquet_table(file) if kind == "parquet" else text_table(file, options, needed)
        if table is None:
            continue
        first = tables[0] if tables else table
        if table.names is None and table.width == first.width:
            table.names = first.names  # a file that was split has its header in the first part
        if _columns(table) != _columns(first):
            raise ValueError(
                f"{first.file} and {file} are different tables: their columns differ. Of "
                f"{name_some(files)}, give the one to read, or a glob that matches its parts."
            )
        tables.append(table)
    if not tables:
        raise ValueError(f"{files[0]} is empty. Give a file that holds a table.")
    return [table for table in tables if table.width and len(table.sample[0])] or tables[:1]


def _columns(table: Table) -> list[str] | int:
    return sorted(filter(None, map(simplify, table.names))) if table.names else table.width
