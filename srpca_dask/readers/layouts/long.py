"""Tables with a row per rating."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from srpca_dask.ratings.source import Part
from srpca_dask.readers.layouts.plan import Plan
from srpca_dask.readers.options import Options
from srpca_dask.readers.quoting import quoted
from srpca_dask.readers.tables.columns import choose_columns, feedback_of, has_times, numbers_in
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


def long_parts(table: Table, options: Options) -> Plan:
    chosen = choose_columns(table, options, valued=True)
    feedback = feedback_of(table, options, chosen)
    _warn_of_unsure_header(table, options, chosen)
    notes = []
    if options.timestamp is None and "timestamp" in chosen:
        ignored = table.label(chosen["timestamp"])
        if not has_times(table, chosen["timestamp"]):
            del chosen["timestamp"]
            notes.append(f"{ignored} is ignored, as it holds neither numbers nor ISO dates")
    rated = "rating" in chosen
    decimal = (options.decimal or guess_decimal(table.sample[chosen["rating"]])) if rated else None
    if not rated:
        if options.missing is not None:
            raise ValueError(f"{table.file} has no column of ratings. Leave missing= out.")
        notes.append("each row counts 1")
    if decimal == ",":
        notes.append("ratings have a decimal comma")
    decorations = [
        id_decoration(table.sample[chosen[role]], table.from_text) for role in ("user", "item")
    ]
    if any(decorations):
        notes.append("IDs such as 12.0 or 1,200 are read as integers")
    convert = _Converter(table.from_text, decorations, decimal, options.markers, rated)
    columns = list(chosen.values())
    names = {"rating": "count"} if feedback == "counts" else {}
    roles = ", ".join(f"{names.get(role, role)}={table.label(at)}" for role, at in chosen.items())
    loaders = [partial(piece.read, columns, convert) for piece in table.pieces(len(columns))]
    return Plan(loaders, "; ".join([roles, *notes]), feedback)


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
            f"Took {quoted(table.names[:6])} in {table.file} for a header. Pass header=True to "
            "confirm that, or header=False if it is a row of data.",
            stacklevel=5,
        )


@dataclass(frozen=True)
class _Converter:
    from_text: bool
    decorations: list[str | None]
    decimal: str | None
    markers: tuple[str, ...]
    rated: bool

    def __call__(self, arrays: list[pa.Array]) -> Part:
        if self.rated:
            rating = to_ratings(arrays[2], self.decimal, self.markers)
        else:
            blank = is_blank(arrays[0]) & is_blank(arrays[1])
            rating = np.where(blank, np.float32("nan"), np.float32(1))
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
        timed = len(arrays) > 2 + self.rated
        return Part(user, item, rating, to_seconds(arrays[-1]) if timed else None, blanks)
