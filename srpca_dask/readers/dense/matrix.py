"""Reads a matrix with holes, or a mask of them, from a file of any kind."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srpca_dask.limits import MAX_DENSE_CELLS
from srpca_dask.readers.dense.images import Picture, read_marks
from srpca_dask.readers.dense.text import TextMatrix

SUFFIXES = {
    "a table": (".csv", ".tsv", ".txt"),
    "an array": (".npy",),
    "an image": (".png", ".tif", ".tiff", ".bmp", ".webp", ".jpg", ".jpeg"),
}
_MOST_CHANNELS = 4


class MatrixFile(NamedTuple):
    path: Path
    values: np.ndarray
    """Rows x columns, or rows x columns x colours, with NaN in the holes."""
    original: TextMatrix | Picture | None = None
    """What a writer needs to make a file of the same kind. An array needs nothing."""
    labels: tuple[Any, Any] = (None, None)
    """What messages call the rows and the columns."""

    @property
    def is_image(self) -> bool:
        return isinstance(self.original, Picture)


def read_matrix(path: Path, layout: dict[str, Any]) -> MatrixFile:
    kind = kind_of(path)
    if kind == "a table":
        table = TextMatrix(path, **layout)
        return MatrixFile(path, table.values, table, (table.lines, table.names))
    if given := [name for name, value in layout.items() if value not in (None, ())]:
        raise ValueError(f"--{given[0]} is for tables, and {path} is {kind}. Leave it out.")
    if kind == "an image":
        picture = Picture(path)
        return MatrixFile(path, picture.values, picture)
    array = _read_array(path)
    return MatrixFile(path, np.array(array, np.float32 if array.dtype == np.float32 else float))


def read_mask(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return true for each hole."""
    if kind_of(path) == "a table":
        raise ValueError(f"The mask {path} is a table. Give an image or a .npy.")
    holes = read_marks(path) if kind_of(path) == "an image" else _read_array(path) != 0
    if holes.shape != shape:
        found, wanted = (" x ".join(map(str, size)) for size in (holes.shape, shape))
        raise ValueError(
            f"The mask {path} is {found} (rows x columns), but the input is {wanted}. Give a mask "
            "of the same size."
        )
    return holes


def kind_of(path: Path) -> str:
    for kind, suffixes in SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return kind
    known = ", ".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
    raise ValueError(f"Cannot tell the format of {path}. Give a file that ends in {known}.")


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, "r")  # so its size is checked before it is read
    except ValueError as error:
        raise ValueError(
            f"{path} is not a whole .npy file of numbers ({error}). Write it with numpy.save."
        ) from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {array.dtype}, not real numbers. Save it as floats.")
    if array.ndim != 2 and not (array.ndim == 3 and 0 < array.shape[2] <= _MOST_CHANNELS):
        raise ValueError(
            f"{path} has the shape {array.shape}. Give rows x columns, or rows x columns x colours."
        )
    if array.size > MAX_DENSE_CELLS:
        raise ValueError(
            f"{path} has {array.size:,} cells, and the limit is {MAX_DENSE_CELLS:,}. In Python, "
            "give it to complete as a Dask array."
        )
    return array
