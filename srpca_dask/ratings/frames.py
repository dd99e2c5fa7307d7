"""Sources for data that a program already has: data frames and matrices."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import scipy.sparse

from srpca_dask.limits import MAX_UNRATED_IDS
from srpca_dask.ratings.ids import as_ids
from srpca_dask.ratings.source import AMOUNTS, Part, Source, check_feedback

_PART_ROWS = 2_500_000


class Columns(NamedTuple):
    user: Hashable
    item: Hashable
    rating: Hashable | None
    time: Hashable | None


def frame_source(
    frame: Any, user: Any, item: Any, rating: Any, timestamp: Any, feedback: str | None
) -> Source:
    """Describe a pandas or Dask DataFrame."""
    lazy = dask.is_dask_collection(frame) and hasattr(frame, "columns")
    if not lazy and not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"Expected a pandas or Dask DataFrame, not {type(frame).__name__}. Use "
            "Ratings.from_matrix for a matrix, or read_ratings for a file."
        )
    if timestamp is None:
        timestamp = "timestamp" if "timestamp" in frame.columns else False
    user, item = _column(frame, user, "user"), _column(frame, item, "item")
    time = None if timestamp is False else _column(frame, timestamp, "timestamp")
    columns = Columns(user, item, _values(frame, rating, {user, item, time}, feedback), time)
    feedback = check_feedback(feedback, columns.rating is not None)
    used = [name for name in columns if name is not None]
    if len(set(used)) < len(used):
        raise ValueError(f"The columns {used} repeat one. Give each role a column of its own.")
    role = "rating" if feedback == "ratings" else "count"
    values = "each row counts 1" if columns.rating is None else f"{role}={columns.rating!r}"
    description = f"A data frame: user={user!r}, item={item!r}, {values}."
    if lazy:
        read = dask.delayed(partial(_frame_part, columns=columns))
        partitions = [read(partition) for partition in frame[used].to_delayed()]
        return Source(partitions, description, feedback=feedback)
    rows = range(0, len(frame), _PART_ROWS)
    parts = [partial(_frame_part, frame.iloc[at : at + _PART_ROWS], columns) for at in rows]
    return Source(parts, description, in_memory=True, feedback=feedback)


def _values(frame: Any, wanted: Any, taken: set[Hashable], feedback: str | None) -> Hashable | None:
    """Return the column of ratings or of counts, or None if each row counts 1."""
    if wanted is False:
        return None
    if wanted != "rating" or wanted in frame.columns:
        return _column(frame, wanted, "rating")
    others = [name for name in frame.columns if name not in taken]
    if feedback == "counts":
        return next((name for name in others if str(name).lower() in AMOUNTS), None)
    if set(others) - {"timestamp"}:
        raise ValueError(
            f"The frame has no columns called 'rating'; it has {list(frame.columns)[:20]}. Name "
            "the right one with rating=, or pass feedback='counts' for clicks or purchases."
        )
    return None


def _column(frame: Any, wanted: Any, role: str) -> Hashable:
    names = list(frame.columns)
    if wanted not in names and isinstance(wanted, int) and 0 <= wanted < len(names):
        wanted = names[wanted]
    if names.count(wanted) != 1:
        raise ValueError(
            f"The frame has {names.count(wanted) or 'no'} columns called {wanted!r}; it has "
            f"{names[:20]}. Name the right one with {role}=."
        )
    return wanted


def _frame_part(frame: pd.DataFrame, columns: Columns) -> Part:
    counted = columns.rating is None
    rating = np.ones(len(frame), np.float32) if counted else _as_ratings(frame[columns.rating])
    blank = np.isnan(rating)
    if blank.any():
        frame, rating = frame[~blank], rating[~blank]
    time = None if columns.time is None else _as_seconds(frame[columns.time])
    user, item = as_ids(frame[columns.user], "user"), as_ids(frame[columns.item], "item")
    return Part(user, item, rating, time, int(blank.sum()))


def _as_ratings(column: pd.Series) -> np.ndarray:
    numbers = column
    if column.dtype.kind in "cmM":
        raise ValueError(f"The ratings are of type {column.dtype}. Give real numbers.")
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(object).replace(r"^\s*$", None, regex=True)
        numbers = pd.to_numeric(column, errors="coerce")
        _refuse(column, (numbers.isna() & column.notna()).to_numpy(), "is not a number")
    with np.errstate(over="ignore"):
        plain = isinstance(numbers.dtype, np.dtype)
        rating = numbers.to_numpy(np.float32, **({} if plain else {"na_value": np.nan}))
    _refuse(column, np.isinf(rating), "is infinite, or too large for float32")
    return rating


def _refuse(column: pd.Series, bad: np.ndarray, why: str) -> None:
    if bad.any():
        at = bad.argmax()
        raise ValueError(
            f"The rating {column.iloc[at]} in row {column.index[at]} {why}. Correct it, or "
            "make it NaN to skip the row."
        )


def _as_seconds(column: pd.Series) -> np.ndarray:
    try:
        if column.dtype.kind != "M":
            try:
                return pd.to_numeric(column).to_numpy(np.float64, na_value=np.nan)
            except (ValueError, TypeError):
                pass
        since = pd.to_datetime(column, utc=True, format="ISO8601") - pd.Timestamp(0, tz="UTC")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The column {column.name!r} holds neither numbers nor ISO dates. Convert it with "
            "pandas.to_datetime, or pass timestamp=False to ignore it."
        ) from error
    return since.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)


def matrix_source(matrix: Any, feedback: str | None) -> Source:
    """Describe a users x items matrix: sparse, or dense with NaN where there is no rating."""
    if not scipy.sparse.issparse(matrix) and not isinstance(matrix, pd.DataFrame):
        matrix = np.asanyarray(matrix)
    if matrix.ndim != 2:
        raise ValueError(f"The matrix has {matrix.ndim} dimensions. Give users x items.")
    if scipy.sparse.issparse(matrix):
        if max(matrix.shape) > matrix.nnz + MAX_UNRATED_IDS:
            raise ValueError(
                f"A matrix of shape {matrix.shape} with {matrix.nnz:,} ratings has more than "
                f"{MAX_UNRATED_IDS:,} empty rows or columns. Use Ratings.from_frame instead."
            )
        entries = matrix.tocoo()
        user, item, rating = entries.row, entries.col, entries.data
    else:
        values = np.asarray(matrix)
        user, item = np.nonzero(~(pd.isna(values) | np.ma.getmask(matrix)))
        rating = values[user, item]
    users, items = (pd.Index(np.arange(size)) for size in matrix.shape)
    if isinstance(matrix, pd.DataFrame):
        users, items = as_ids(matrix.index, "user"), as_ids(matrix.columns, "item")
        user, item = users[user], items[item]
    frame = pd.DataFrame({"user": user, "item": item, "rating": rating}, copy=False)
    source = frame_source(frame, "user", "item", "rating", False, feedback)
    description = "A matrix of {:,} users x {:,} items.".format(*matrix.shape)
    return replace(source, description=description, users=users, items=items, every_cell=True)
