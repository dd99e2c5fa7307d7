"""Tables with a row per rating."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from srpca_dask.ratings.source import Part
from srpca_dask.readers.options import Options
from srpca_dask.readers.tables.columns import choose_columns, has_times, numbers_in
from srpca_dask.readers.tables.names import count_roles
from srpca_dask.readers.tables.table import Table
from srpca_dask.readers.tables.values import (
    BadRow,
    guess_decimal,
    id_decoration,
    is_blank,
    to_ids,
    to_ratings,
    to_seconds,
)


def long_parts(table: Table, options: Options) -> tuple[list[Callable[[], Part]], str]:
    """Return the loaders of a table, and how its columns are read."""
    chosen = choose_columns(table, options, ("user", "item", "rating"))
    _warn_of_unsure_header(table, options, chosen)
    notes = []
    if options.timestamp is None and "timestamp" in chosen:
        ignored = table.label(chosen["timestamp"])
        if not has_times(table, chosen["timestamp"]):
            del chosen["timestamp"]
            notes.append(f"{ignored} is ignored, as it holds neither numbers nor ISO dates")
    decimal = options.decimal or guess_decimal(table.sample[chosen["rating"]])
    if decimal == ",":
        notes.append("ratings have a decimal comma")
    decorations = [
        id_decoration(table.sample[chosen[role]], table.from_text) for role in ("user", "item")
    ]
    if any(decorations):
        notes.append("IDs such as 12.0 or 1,200 are read as integers")
    convert = _Converter(table.from_text, decorations, decimal, options.markers)
    columns = list(chosen.values())
    roles = ", ".join(f"{role}={table.label(at)}" for role, at in chosen.items())
    loaders = [partial(piece.read, columns, convert) for piece in table.pieces(len(columns))]
    return list(loaders), "; ".join([roles, *notes])


def _warn_of_unsure_header(table: Table, options: Options, chosen: dict[str, int]) -> None:
    """Above IDs that are words, unknown names look just like a row whose rating is bad."""
    if (
        not table.from_text
        or not table.names
        or options.header
        or count_roles(table.names, options)
    ):
        return
    if all(numbers_in(table.sample[chosen[role]], options) is None for role in ("user", "item")):
        warnings.warn(
            f"Took {table.names[:6]} in {table.file} for a header. Pass header=True to confirm "
            "that, or header=False if it is a row of data.",
            stacklevel=5,
        )


@dataclass(frozen=True)
class _Converter:
    from_text: bool
    decorations: list[str | None]
    decimal: str | None
    markers: tuple[str, ...]

    def __call__(self, arrays: list[pa.Array]) -> Part:
        rating = to_ratings(arrays[2], self.decimal, self.markers)
        rated = ~np.isnan(rating)
        if rated.all():
            return self._part(arrays, rating, 0)
        empty = is_blank(arrays[0]) & is_blank(arrays[1])
        try:
            kept = [array.filter(rated) for array in arrays]
            return self._part(kept, rating[rated], int((~rated & ~empty).sum()))
        except BadRow as bad:
            raise BadRow(np.flatnonzero(rated)[bad.row], bad.why) from None

    def _part(self, arrays: list[pa.Array], rating: np.ndarray, blanks: int) -> Part:
        user = to_ids(arrays[0], "user", self.from_text, self.decorations[0])
        item = to_ids(arrays[1], "item", self.from_text, self.decorations[1])
        return Part(user, item, rating, to_seconds(arrays[3]) if len(arrays) > 3 else None, blanks)
