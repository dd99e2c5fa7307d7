"""The files of ``srpca complete``. Each is read together with the way to write its like."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from srpca_dask.cli import matrix_images, matrix_text
from srpca_dask.dense_kinds import result_type
from srpca_dask.limits import MAX_DENSE_CELLS

_SUFFIXES = {
    "a table": (".csv", ".tsv", ".txt"),
    "an array": (".npy",),
    "an image": (".png", ".tif", ".tiff", ".bmp", ".webp", ".jpg", ".jpeg"),
}
_MOST_CHANNELS = 4


class MatrixFile(NamedTuple):
    values: np.ndarray
    """Rows x columns, or rows x columns x colours, with NaN in the holes."""
    write: Callable[[np.ndarray, BinaryIO], None]
    is_image: bool = False
    labels: tuple[Any, Any] = (None, None)
    """What messages call the rows and the columns."""


def read_matrix(path: Path, out: Path, layout: dict[str, Any]) -> MatrixFile:
    kind = _kind(path)
    if out.suffix.lower() not in _SUFFIXES[kind]:
        raise ValueError(
            f"{path} is {kind}, and so is the result. End the name of {out} in "
            f"{', '.join(_SUFFIXES[kind])}."
        )
    if kind == "a table":
        table = matrix_text.TextMatrix(path, **layout)
        write = partial(table.write, suffix=out.suffix.lower())
        return MatrixFile(table.values, write, labels=(table.lines, table.names))
    if given := [name for name, value in layout.items() if value not in (None, ())]:
        raise ValueError(f"--{given[0]} is for tables, and {path} is {kind}. Leave it out.")
    if kind == "an image":
        picture = matrix_images.Picture(path, out)
        return MatrixFile(picture.values, picture.write, is_image=True)
    array = _read_array(path)
    values = np.array(array, result_type(array.dtype))
    return MatrixFile(values, lambda filled, stream: np.save(stream, filled))


def read_mask(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return true for each hole."""
    if _kind(path) == "a table":
        raise ValueError(f"The mask {path} is a table. Give an image or a .npy.")
    holes = matrix_images.read_marks(path) if _kind(path) == "an image" else _read_array(path) != 0
    if holes.shape != shape:
        found, wanted = (" x ".join(map(str, size)) for size in (holes.shape, shape))
        raise ValueError(
            f"The mask {path} is {found} (rows x columns), but the input is {wanted}. Give a mask "
            "of the same size."
        )
    return holes


def _kind(path: Path) -> str:
    for kind, suffixes in _SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            return kind
    known = ", ".join(suffix for suffixes in _SUFFIXES.values() for suffix in suffixes)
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
