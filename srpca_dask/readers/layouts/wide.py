"""Tables with a row per user and a column per item."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from srpca_dask.engine.scheduling import compute
from srpca_dask.ratings.source import Part
from srpca_dask.readers.layouts.plan import Plan
from srpca_dask.readers.options import Options
from srpca_dask.readers.quoting import quoted
from srpca_dask.readers.tables.columns import numbers_in, position
from srpca_dask.readers.tables.names import role_of, simplify
from srpca_dask.readers.tables.table import Table
from srpca_dask.readers.tables.values import (
    BadRow,
    guess_decimal,
    id_decoration,
    is_blank,
    to_ids,
    to_ratings,
)


def is_wide(table: Table, options: Options) -> bool:
    """Tell whether a table is wide, and refuse one that could be either."""
    if options.wide is not None:
        return options.wide
    if options.item is not None or options.rating is not None or table.width < 3:
        return False
    roles = [(role_of(name) or [""])[0] for name in table.names or []]
    if ("item" in roles and "rating" in roles) or (table.width < 6 and {*roles[1:]} - {""}):
        return False
    user = _user_column(table, options) or 0
    cells = [sample for at, sample in enumerate(table.sample[:50]) if at != user]
    columns = [numbers_in(sample, options) for sample in cells]
    numbers = [column for column in columns if column is not None]
    rows = len(table.sample[0])
    if len(numbers) < len(columns) or not rows:
        return False
    gaps = sum(len(column) < rows for column in numbers)
    if table.names and _distinct(table.sample[user]) and gaps >= 2:
        return True
    tops = [np.abs(column).max() for column in numbers if len(column)]
    enough = rows > 1 if "user" in roles else table.width > 3 and rows > 5
    row_per_user = enough and _distinct(table.sample[user])
    alike = len(tops) > 0 and max(tops) <= 2 * min(tops)
    if alike and (table.width > 4 or row_per_user):
        raise ValueError(
            f"{table.file} may have a row per user and a column per item. If so, pass wide=True, "
            "and missing= if a value such as 0 or 99 means no rating. If it has a row per rating, "
            "pass wide=False, or choose its columns with user=, item= and rating=."
        )
    return False


def wide_parts(table: Table, options: Options) -> Plan:
    if options.item is not None or options.rating is not None or options.timestamp:
        raise ValueError("A wide table has no item, rating or timestamp column. Drop that option.")
    user = _user_column(table, options)
    cells = [at for at in range(table.width) if at != user and not _is_spare(table, at)]
    if not cells:
        raise ValueError(f"{table.file} has no columns of ratings. Name its separator with sep=.")
    texts = [table.sample[at] for at in cells[:100] if table.sample[at].type == pa.string()]
    decimal = options.decimal or (guess_decimal(pa.concat_arrays(texts)) if texts else None)
    convert = _Converter(_items(table, cells), table.from_text, decimal, options.markers)
    users = "users are the rows' numbers" if user is None else f"user={table.label(user)}"
    if options.user is None and _counts_ratings(table, cells, convert):
        user, users = None, "column 0 counts each row's ratings, so users are the rows' numbers"
    elif options.user is None and user is not None and not _distinct(table.sample[user]):
        raise ValueError(
            f"{table.label(user)} of {table.file} has repeats or blanks, unlike user IDs. Choose "
            "the IDs' column with user=, or pass user=False to number the rows."
        )
    columns = cells if user is None else [user, *cells]
    pieces = table.pieces(len(columns))
    if user is None:
        counts = compute(*(dask.delayed(partial(it.read, cells, _count))() for it in pieces[:-1]))
        converts = [replace(convert, first_row=int(at)) for at in np.cumsum([0, *counts])]
    else:
        decoration = id_decoration(table.sample[user], table.from_text)
        converts = [replace(convert, decoration=decoration)] * len(pieces)
    loaders = [partial(it.read, columns, how) for it, how in zip(pieces, converts, strict=False)]
    absent = " or ".join(["blank", *filter(None, options.markers)])
    how = f"a column for each of {len(cells):,} items; {users}; {absent} is no rating"
    return Plan(loaders, how, options.feedback or "ratings")


def _user_column(table: Table, options: Options) -> int | None:
    if options.user is not None:
        return None if options.user is False else position(table, options.user, "user")
    names = table.names or []
    named = [at for at, name in enumerate(names) if simplify(name) in ("user", "userid")]
    # Parquet stores a frame's index last.
    index = [] if table.from_text else [at for at, name in enumerate(names) if not name]
    return next(iter(named + index), 0)


def _distinct(sample: pa.Array) -> bool:
    return len(sample.unique()) == len(sample) and not is_blank(sample).any()


def _is_spare(table: Table, column: int) -> bool:
    """Tell whether a column is a frame's index, or is left by a separator that ends each row."""
    if not table.names or table.names[column]:
        return False
    return column == 0 or not table.from_text or bool(is_blank(table.sample[column]).all())


def _items(table: Table, cells: list[int]) -> pd.Index:
    if not table.names:
        return pd.Index(np.arange(len(cells)))
    names = [table.names[at] for at in cells]
    name, count = Counter(names).most_common(1)[0]
    if count > 1 or "" in names:
        fault = f"{quoted(name)} twice" if count > 1 else "a blank"
        raise ValueError(
            f"The header of {table.file} has {fault}. Give each item a name of its own, or pass "
            "header=False if that row holds ratings."
        )
    try:
        return to_ids(pa.array(names), "item", from_text=True)
    except BadRow as bad:
        raise ValueError(f"In the header of {table.file}, {bad.why}") from None


def _counts_ratings(table: Table, cells: list[int], convert: "_Converter") -> bool:
    """Tell whether the first column says how many ratings each row has, as Jester's does."""
    first = numbers_in(table.sample[0], Options())
    if table.names or first is None or len(first) < 5:
        return False
    try:
        rated = ~np.isnan(convert.grid([table.sample[at] for at in cells]))
    except BadRow:
        return False
    return np.array_equal(first, rated.sum(axis=1))


def _count(arrays: list[pa.Array]) -> int:
    return int(_filled(arrays).sum())


def _filled(arrays: list[pa.Array]) -> np.ndarray:
    return ~np.logical_and.reduce([is_blank(array) for array in arrays])


@dataclass(frozen=True)
class _Converter:
    items: pd.Index
    from_text: bool
    decimal: str | None
    markers: tuple[str, ...]
    decoration: str | None = None
    first_row: int | None = None
    """The number of the first row, where rows have no IDs."""

    def grid(self, arrays: list[pa.Array]) -> np.ndarray:
        rows = len(arrays[0])
        same = len({array.type for array in arrays}) == 1
        joined = [pa.concat_arrays(arrays)] if same else arrays
        try:
            values = [to_ratings(array, self.decimal, self.markers) for array in joined]
        except BadRow as bad:
            raise BadRow(bad.row % max(rows, 1), bad.why) from None
        return np.concatenate(values).reshape(len(arrays), rows).T

    def __call__(self, arrays: list[pa.Array]) -> Part:
        if self.first_row is None:
            grid = self.grid(arrays[1:])
            users = to_ids(arrays[0], "user", self.from_text, self.decoration)
        else:
            grid = self.grid(arrays)
            users = pd.Index(self.first_row - 1 + np.cumsum(_filled(arrays)))
        row, column = np.nonzero(~np.isnan(grid))
        return Part(users[row], self.items[column], grid[row, column])
