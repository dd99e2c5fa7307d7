"""From a text file's bytes to UTF-8."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import pyarrow as pa

from srpca_dask.readers.files.opening import InputFile

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, because it begins with UTF-16's
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: None,
}
_STRAYS = re.compile("[\udc80-\udcff]+")
_WESTERN = {
    0xDC00 + at: bytes([at]).decode("cp1252", "ignore") or chr(at) for at in range(128, 256)
}
_LONGEST_WESTERN_RUN = 2  # as in "ção"; other scripts have whole words outside ASCII


def detect_encoding(head: bytes) -> str | None:
    """Name the encoding that the first bytes show. ``None`` is UTF-8 that may have strays."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:64:2], head[1:64:2]
    if len(odd) > 2 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) > 2 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def is_multibyte(encoding: str | None) -> bool:
    """Tell whether a line end takes several bytes, so that bytes cannot be cut into lines."""
    return encoding is not None and encoding.startswith(("utf-16", "utf-32"))


@contextmanager
def open_text(file: InputFile, encoding: str | None) -> Iterator[IO[bytes]]:
    """Give bytes whose line ends are ASCII. ``to_utf8`` does the rest, a piece at a time."""
    with file.open() as stream:
        if not is_multibyte(encoding):
            yield stream
            return
        try:
            yield pa.transcoding_input_stream(pa.PythonFile(stream, "r"), encoding, "utf-8")
        except UnicodeError as error:
            raise _wrong_encoding(file, encoding, error) from None


def to_utf8(data: bytes, encoding: str | None, file: InputFile) -> bytes:
    if is_multibyte(encoding) or (encoding is None and data.isascii()):
        return data
    try:
        return data.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        if encoding is not None:
            raise _wrong_encoding(file, encoding, error) from None

    def as_western(strays: re.Match[str]) -> str:
        if len(strays[0]) > _LONGEST_WESTERN_RUN:
            found = strays[0][:8].encode(errors="surrogateescape")
            raise ValueError(
                f"{file} has the bytes {found!r}, which are neither UTF-8 nor Western text. Name "
                "its code page with encoding=, such as 'cp1251', 'gbk' or 'cp1252'."
            )
        return strays[0].translate(_WESTERN)

    return _STRAYS.sub(as_western, data.decode(errors="surrogateescape")).encode()


def _wrong_encoding(file: InputFile, encoding: str | None, error: UnicodeError) -> ValueError:
    return ValueError(f"{file} is not valid {encoding} ({error}). Name another with encoding=.")
