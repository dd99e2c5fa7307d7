"""The kinds of matrix that ``complete`` takes: checks on the way in, labels on the way out."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse

from srpca_dask.limits import MAX_DENSE_CELLS, MAX_IDS

_NUMBER_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_NAMES_SHOWN = 5


def to_numbers(matrix: Any) -> np.ndarray | da.Array:
    """Return a two-dimensional array of real numbers. It may be masked, or the matrix itself."""
    if isinstance(matrix, list | tuple):
        try:
            matrix = np.array(matrix)
        except ValueError:
            raise ValueError("The rows differ in length. Pad the short ones with NaN.") from None
    if scipy.sparse.issparse(matrix._meta if isinstance(matrix, da.Array) else matrix):
        raise ValueError(
            "A sparse matrix would be dense once complete. Fit SRPCA on Ratings.from_matrix("
            "matrix), or give a dense array with NaN in its holes."
        )
    if not isinstance(matrix, np.ndarray | pd.DataFrame | da.Array):
        raise ValueError(
            f"A {type(matrix).__module__.split('.')[0]}.{type(matrix).__name__} cannot be "
            "completed. Give a NumPy array, a masked array, a pandas DataFrame or a Dask array."
        )
    if matrix.ndim != 2:
        raise ValueError(
            f"The array's shape is {matrix.shape}, and a matrix has two dimensions. Reshape it, or "
            "complete one slice at a time, such as each colour of an image."
        )
    if isinstance(matrix, da.Array) and np.isnan(matrix.shape).any():
        matrix = matrix.copy().compute_chunk_sizes()
    _check_size(matrix)
    if isinstance(matrix, pd.DataFrame):
        return _frame_to_numbers(matrix)
    if isinstance(matrix, np.ndarray) and matrix.dtype == object:
        return _frame_to_numbers(pd.DataFrame(matrix))
    if matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"The array holds {matrix.dtype}, not real numbers. Convert it with astype(float), "
            "with NaN in its holes."
        )
    return matrix


def as_floats(block: np.ndarray) -> np.ndarray:
    """Return a plain float64 array with NaN in the holes."""
    return np.asarray(np.ma.filled(block.astype(np.float64, copy=False), np.nan))


def result_type(dtype: Any) -> type[np.floating]:
    return np.float32 if dtype == np.float32 else np.float64


def like(matrix: Any, filled: np.ndarray, keep_observed: bool) -> Any:
    """Return the filled numbers as the kind of matrix that was given."""
    if isinstance(matrix, np.ma.MaskedArray):
        return np.ma.MaskedArray(filled, mask=False)
    if not isinstance(matrix, pd.DataFrame):
        return filled
    frame = pd.DataFrame(filled, matrix.index, matrix.columns, copy=False)
    whole = matrix.notna().all().to_numpy() & keep_observed
    for k, dtype in enumerate(matrix.dtypes):
        if dtype == np.float32:
            frame.isetitem(k, filled[:, k].astype(np.float32))
        elif dtype != np.float64 and whole[k]:  # float64 cannot hold every integer
            frame.isetitem(k, matrix.iloc[:, k].array.copy())
    return frame


def labels(matrix: Any, axis: int, positions: Any) -> str:
    """Name some rows or columns as their owner knows them."""
    shown = np.asarray(positions)[:_NAMES_SHOWN]
    names = matrix.axes[axis][shown] if isinstance(matrix, pd.DataFrame) else shown
    more = len(positions) - len(shown)
    return ", ".join(map(repr, names.tolist())) + (f" and {more:,} more" if more else "")


def _check_size(matrix: Any) -> None:
    rows, columns = (int(size) for size in matrix.shape)
    size = f"The matrix is {rows:,} x {columns:,}"
    if not rows or not columns:
        raise ValueError(f"{size}, so there is nothing to complete. Give one that holds numbers.")
    if max(rows, columns) > MAX_IDS:
        raise ValueError(f"{size}, and the limit of a side is {MAX_IDS:,}. Complete it in parts.")
    if rows * columns > MAX_DENSE_CELLS and not isinstance(matrix, da.Array):
        raise ValueError(
            f"{size}, and the limit in memory is {MAX_DENSE_CELLS:,} cells. Give a Dask array."
        )


def _frame_to_numbers(frame: pd.DataFrame) -> np.ndarray:
    others = [
        k
        for k, dtype in enumerate(frame.dtypes)
        if dtype.kind not in "biuf"
        and (dtype != np.dtype(object) or not _holds_numbers(frame.iloc[:, k]))
    ]
    if others:
        raise ValueError(
            f"These columns hold text or other values that are not numbers: "
            f"{labels(frame, 1, others)}. Move labels to the index with set_index, drop the "
            "columns, or convert them with pandas.to_numeric."
        )
    if (frame.dtypes == np.dtype(object)).any():
        frame = frame.astype(object).where(frame.notna(), np.nan)
    return frame.to_numpy(np.float64, na_value=np.nan)


def _holds_numbers(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column.dropna()) in _NUMBER_OBJECTS
