"""One input file, which any worker can open, unpacked."""

import bz2
import gzip
import io
import lzma
import re
import socket
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
}
_UNPACKERS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)
BLOCK_BYTES = 4 * 2**20


@dataclass(frozen=True)
class InputFile:
    fs: Any
    path: str
    size: int | None
    """The size of the file or its archive as it is stored, if the file system tells."""
    member: str | None = None
    """The file's name in the zip archive at ``path``."""
    compression: str | None = None

    def __str__(self) -> str:
        name = self.path
        if "file" not in self.fs.protocol:
            # A URL can carry a password or a token, and this name ends up in logs and stores.
            name = re.sub(r"(?<=://)[^/@]*@|\?.*", "", self.fs.unstrip_protocol(name))
        return f"{name}/{self.member}" if self.member else name

    @property
    def name(self) -> str:
        return (self.member or self.path).rpartition("/")[2]

    @property
    def seekable(self) -> bool:
        return self.size is not None and not self.member and not self.compression

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Give the unpacked bytes, and turn any failure to read them into advice."""
        with ExitStack() as stack:
            stream = stack.enter_context(self._open_stored())
            try:
                if self.member:
                    stream = self._open_member(stack.enter_context(zipfile.ZipFile(stream)))
                    stack.enter_context(stream)
                if self.compression:
                    stream = stack.enter_context(_UNPACKERS[self.compression](stream))
                yield stream
            except (*_DAMAGE, OSError) as error:
                raise OSError(
                    f"{self} is damaged or cut short ({error}). Copy or export it again."
                ) from error

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def _open_stored(self) -> IO[bytes]:
        try:
            stream = self.fs.open(self.path, "rb")
            size = self.fs.size(self.path)
        except (FileNotFoundError, PermissionError) as error:
            raise type(error)(
                f"A process on {socket.gethostname()} cannot see or read {self} "
                f"({error.strerror or 'not found'}). The client and every worker must be able to "
                "read it at this path: check its permissions, or put it on shared storage."
            ) from None
        if size != self.size:
            stream.close()
            raise OSError(
                f"{self} had {self.size} bytes, and now has {size} on {socket.gethostname()}. "
                "Leave it unchanged while it is read, and give every worker the same copy."
            )
        return stream

    def _open_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        try:
            return archive.open(str(self.member))
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise ValueError(f"Cannot unpack {self}: {error}. Unpack it first.") from None


def compression_of(head: bytes) -> str | None:
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, head)), None)


def skip(stream: IO[bytes], count: int, seekable: bool) -> None:
    """Move a stream forward, by reading if it has no other way."""
    if seekable:
        stream.seek(count, io.SEEK_CUR)
        return
    while count and (block := stream.read(min(count, BLOCK_BYTES))):
        count -= len(block)
