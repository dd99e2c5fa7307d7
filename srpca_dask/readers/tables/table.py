"""What text and Parquet files have in common: a sample, and pieces that workers read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import pyarrow as pa

from srpca_dask.readers.files.opening import InputFile
from srpca_dask.readers.quoting import quoted

T = TypeVar("T")
PART_ROWS = 2_500_000
PART_CELLS = 10_000_000
SAMPLE_ROWS = 2_000


class Piece(Protocol):
    """Some rows of a file. Picklable and small."""

    def read(self, columns: Sequence[int], convert: Callable[[list[pa.Array]], T]) -> T:
        """Convert some columns, and turn a ``BadRow`` into an error that says where it is."""


@dataclass
class Table:
    file: InputFile
    names: list[str] | None
    sample: list[pa.Array]
    """The first rows of each column."""
    description: str
    from_text: bool
    cut: Callable[[int], Sequence[Piece]]
    """Cuts the file into pieces of about so many rows."""

    @property
    def width(self) -> int:
        return len(self.sample)

    def pieces(self, n_columns: int) -> Sequence[Piece]:
        return self.cut(max(1, min(PART_ROWS, PART_CELLS // n_columns)))

    def label(self, column: int) -> str:
        name = self.names[column] if self.names else ""
        return quoted(name) if name else f"column {column}"
