"""Delimited text as a table whose pieces are ranges of bytes."""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import IO

import pyarrow as pa

from srpca_dask.limits import MAX_COLUMNS, MAX_LINE_BYTES
from srpca_dask.readers.files.inflating import inflate_range
from srpca_dask.readers.files.opening import BLOCK_BYTES, InputFile, unpacked_copy
from srpca_dask.readers.options import Options
from srpca_dask.readers.tables.table import SAMPLE_ROWS, T, Table
from srpca_dask.readers.tables.values import BadRow, flat
from srpca_dask.readers.text.decoding import detect_encoding, is_multibyte, open_text, to_utf8
from srpca_dask.readers.text.dialect import SEPARATORS, Dialect, sniff
from srpca_dask.readers.text.irregular import parse_with_lines
from srpca_dask.readers.text.records import first_record_start, parse_regular, records

_HEAD_BYTES = 2**16
_HEAD_LINES = 40
_PART_BYTES = 64 * 2**20
_TOTALS = re.compile(r"(?i)(grand |sub)?totals?:?")


def text_table(file: InputFile, options: Options, needed: int) -> Table | None:
    """Describe a text file, or return ``None`` if it is blank."""
    encoding = options.encoding or detect_encoding(file.head(64))
    head = read_head(file, encoding)
    mark = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    utf8 = to_utf8(head[mark:], encoding, file)
    dialect = sniff(utf8.decode(), options, needed)
    if dialect is None:
        return None
    if dialect.width > MAX_COLUMNS:
        raise ValueError(
            f"{file} has {dialect.width:,} columns; the limit is {MAX_COLUMNS:,}. Write one "
            "rating on each line."
        )
    body = b"".join(utf8.splitlines(keepends=True)[dialect.skip :])
    most = min(SAMPLE_ROWS, 2 * MAX_COLUMNS // dialect.width)
    rows = [row for _, row in islice(records(body.decode(), dialect.sep), most)]
    rows = [row + [""] * (dialect.width - len(row)) for row in rows]
    sample = [pa.array([row[at] for row in rows], pa.string()) for at in range(dialect.width)]
    start = mark + sum(map(len, head[mark:].splitlines(keepends=True)[: dialect.skip]))
    row_bytes = len(body) / max(1, len(body.splitlines()))
    notes = [f"text separated by {SEPARATORS.get(dialect.sep, repr(dialect.sep))}"]
    if encoding or utf8 != head[mark:]:
        notes.append(f"encoded as {encoding or 'cp1252 where it is not UTF-8'}")
    if dialect.titles:
        notes.append(f"starting at line {dialect.titles + 1}")
    notes.append("with a header" if dialect.names else "with no header")
    cut = partial(cut_text, TextFile(file, encoding, dialect, start), row_bytes)
    return Table(file, dialect.names, sample, ", ".join(notes), True, cut)


def read_head(file: InputFile, encoding: str | None) -> bytes:
    """Return enough whole lines to judge a file by."""
    with open_text(file, encoding) as stream:
        head = stream.read(_HEAD_BYTES)
        while len(head.lstrip().splitlines()) < _HEAD_LINES and len(head) <= MAX_LINE_BYTES:
            if not (more := stream.read(len(head))):
                break
            head += more
        ended = not stream.read(1)
    _check_line_lengths(head, file)
    return head if ended else head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]


def _check_line_lengths(data: bytes, file: InputFile) -> None:
    at = 0
    while len(data) - at > MAX_LINE_BYTES:
        stop = at + MAX_LINE_BYTES + 1
        at = (data.rfind(b"\n", at, stop) + 1) or (data.rfind(b"\r", at, stop) + 1)
        if not at:
            raise ValueError(
                f"{file} has a line longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. Check "
                "that it is a table, and write one rating on each line."
            )


@dataclass(frozen=True)
class TextFile:
    file: InputFile
    encoding: str | None
    dialect: Dialect
    start: int
    """The offset of the first row of data."""

    @property
    def seekable(self) -> bool:
        return self.file.seekable and not is_multibyte(self.encoding)

    def size(self) -> int:
        if self.seekable and self.file.size is not None:
            return self.file.size
        with open_text(self.file, self.encoding) as stream:
            return sum(map(len, iter(partial(stream.read, BLOCK_BYTES), b"")))

    def read(self, begin: int, length: int) -> bytes:
        if not is_multibyte(self.encoding):
            data = inflate_range(self.file, self.file.key, begin, length)
            if data is not None:
                return data
        source = partial(open_text, self.file, self.encoding)
        if self.seekable:
            opened: AbstractContextManager[IO[bytes]] = source()
        elif begin > self.start:
            opened = unpacked_copy(f"{self.file.key}/text", source)
        else:  # A file of one part needs no copy.
            with source() as stream:
                return stream.read(begin + length)[begin:]
        with opened as stream:
            stream.seek(begin)
            return stream.read(length)

    def lines_before(self, offset: int) -> int:
        count, last = 0, b""
        with open_text(self.file, self.encoding) as stream:
            while offset and (block := stream.read(min(offset, BLOCK_BYTES))):
                count += block.count(b"\n") + block.count(b"\r") - (last + block).count(b"\r\n")
                offset, last = offset - len(block), block[-1:]
        return count


def cut_text(text: TextFile, row_bytes: float, rows: int) -> list["TextPiece"]:
    size = text.size()
    count = max(1, -(-(size - text.start) // max(1, min(_PART_BYTES, int(rows * row_bytes)))))
    edges = [text.start + (size - text.start) * at // count for at in range(count + 1)]
    return [TextPiece(text, begin, end, end == size) for begin, end in pairwise(edges)]


@dataclass(frozen=True)
class TextPiece:
    """The records between two offsets, each of which is moved on to the start of a record."""

    text: TextFile
    begin: int
    end: int
    is_last: bool

    def read(self, columns: Sequence[int], convert: Callable[[list[pa.Array]], T]) -> T:
        offset, data = self._bytes()
        data = to_utf8(data, self.text.encoding, self.text.file)
        dialect = self.text.dialect
        try:
            if self.is_last:
                _refuse_totals(data, dialect.sep)
            table = parse_regular(data, dialect.sep, dialect.width, columns)
            if table is not None:
                try:
                    return convert([flat(column) for column in table.columns])
                except BadRow:
                    del table  # the slow way passes over blank rows, and knows each row's line
            arrays, lines = parse_with_lines(data, dialect, columns)
            try:
                return convert(arrays)
            except BadRow as bad:
                raise BadRow(lines[bad.row], bad.why) from None
        except BadRow as bad:
            line = self.text.lines_before(offset) + bad.row + 1
            raise ValueError(f"{self.text.file}, line {line}: {bad.why}") from None

    def _bytes(self) -> tuple[int, bytes]:
        length = self.end - self.begin
        data = self.text.read(self.begin, length + _HEAD_BYTES)
        if len(data) == length + _HEAD_BYTES and not re.search(rb"(?s)[\r\n].", data[length:]):
            data = self.text.read(self.begin, length + MAX_LINE_BYTES + _HEAD_BYTES)
        _check_line_lengths(data, self.text.file)
        first = 0 if self.begin == self.text.start else self._next_record(data, 0)
        last = len(data) if self.is_last else self._next_record(data, length)
        return self.begin + first, data[first:last]

    def _next_record(self, data: bytes, at: int) -> int:
        """Both neighbours of a cut look at the same bytes, and so agree on where it falls."""
        dialect = self.text.dialect
        window = data[at : at + _HEAD_BYTES]
        found = first_record_start(window, dialect.sep, dialect.width, len(window) < _HEAD_BYTES)
        if found is not None and found < _HEAD_BYTES:
            return at + found
        line_end = re.compile(rb"\r\n?|\n").search(data, at + _HEAD_BYTES - 1)
        return line_end.end() if line_end else len(data)


def _refuse_totals(data: bytes, sep: str) -> None:
    """Refuse a last row of sums, which could pass for one more user."""
    tail = [row for _, row in records(data[-4096:].decode(errors="ignore"), sep)]
    if len(tail) > 1 and _TOTALS.fullmatch(label := tail[-1][0]) and label != tail[-2][0]:
        line = len(data.rstrip().splitlines()) - 1
        raise BadRow(line, f"the row {label!r} sums up the table, and is no rating. Remove it.")
