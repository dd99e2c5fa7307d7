"""Decides which column holds the users, the items, the ratings and the times."""

import re
from numbers import Integral

import numpy as np
import pyarrow as pa

from srpca_dask.ratings.source import AMOUNTS, check_feedback
from srpca_dask.readers.options import Column, Options
from srpca_dask.readers.quoting import quoted
from srpca_dask.readers.tables.names import role_of, simplify
from srpca_dask.readers.tables.table import Table
from srpca_dask.readers.tables.values import BadRow, guess_decimal, is_blank, to_ratings, to_seconds

_EARLIEST_TIME = 1e8  # 1973, in seconds
_WIDEST_UNNAMED = 8
_ID = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")


def position(table: Table, wanted: Column, role: str) -> int:
    """Find a column by its name, or by its position from 0."""
    names = table.names or []
    if isinstance(wanted, str):
        same = [at for at, name in enumerate(names) if name == wanted]
        same = same or [at for at, name in enumerate(names) if simplify(name) == simplify(wanted)]
        if len(same) == 1:
            return same[0]
        if not same and wanted.isdecimal():  # as a command line gives a position
            return position(table, int(wanted), role)
    elif (
        isinstance(wanted, Integral) and not isinstance(wanted, bool) and 0 <= wanted < table.width
    ):
        return int(wanted)
    raise ValueError(
        f"{role}={wanted!r} names no single column of {table.file}, which has {_listed(table)}. "
        "Give a column's name, or its position from 0."
    )


def choose_columns(table: Table, options: Options, valued: bool) -> dict[str, int]:
    """Give each role a column: the one asked for, the one so named, or the next one left.

    The roles are user and item and, if ``valued``, rating and timestamp where the table has them.
    """
    if table.width < 2:
        raise ValueError(
            f"{table.file} has {_listed(table)}, and needs one each for user and item. If "
            "its fields were not told apart, name the separator with sep=."
        )
    optional = [role for role in ("rating", "timestamp") if getattr(options, role) is not False]
    wanted = ["user", "item", *optional * valued]
    given = {role: value for role in wanted if (value := getattr(options, role)) is not None}
    chosen = {role: position(table, value, role) for role, value in given.items()}
    if len(set(chosen.values())) < len(chosen):
        raise ValueError(f"{given} name one column twice. Give each role a column of its own.")
    for role in wanted:
        if (
            role not in chosen
            and (named := _by_name(table, role, set(chosen.values()))) is not None
        ):
            chosen[role] = named
    if "rating" in wanted and "rating" not in chosen:
        if (amounts := _amounts(table, options, chosen)) is not None:
            chosen["rating"] = amounts
        elif not _has_values(table, options, chosen):
            wanted.remove("rating")
    guessed = [role for role in wanted if role not in chosen and role != "timestamp"]
    chosen |= _by_position(table, guessed, set(chosen.values()))
    _refuse_unlikely(table, chosen, guessed, options)
    if "timestamp" in wanted and table.names is None and "timestamp" not in chosen:
        left = _unnamed(table, set(chosen.values()))
        if left and _holds_times(table.sample[left[0]], _EARLIEST_TIME):
            chosen["timestamp"] = left[0]
    return {role: chosen[role] for role in wanted if role in chosen}


def feedback_of(table: Table, options: Options, chosen: dict[str, int]) -> str:
    """Tell whether a long table holds ratings or counts."""
    if options.feedback is None and options.rating is None and "rating" in chosen:
        return "counts" if _is_purchase_log(table, chosen, chosen["rating"]) else "ratings"
    return check_feedback(options.feedback, "rating" in chosen)


def _is_purchase_log(table: Table, chosen: dict[str, int], column: int) -> bool:
    quantity = table.names is not None and simplify(table.names[column]) in ("quantity", "qty")
    return quantity and "timestamp" in chosen


def _amounts(table: Table, options: Options, chosen: dict[str, int]) -> int | None:
    """Find a column of counts by its name, in a table that is known to hold counts."""
    for at in _unnamed(table, set(chosen.values())):
        named = table.names is not None and simplify(table.names[at]) in AMOUNTS
        if named and (options.feedback == "counts" or _is_purchase_log(table, chosen, at)):
            return at
    return None


def _has_values(table: Table, options: Options, chosen: dict[str, int]) -> bool:
    """Tell whether a column that no name or option accounts for may hold the ratings."""
    lacking = len({"user", "item"} - set(chosen))
    spare = _unnamed(table, set(chosen.values()))[lacking:]
    if table.names is None:
        return len(spare) > 1 or (len(spare) == 1 and not _holds_dates(table.sample[spare[0]]))
    if lacking:
        return bool(spare)
    return options.feedback != "counts" and not all(_ID.search(table.names[at]) for at in spare)


def _holds_dates(sample: pa.Array) -> bool:
    """Tell whether values are dates, or Unix times in seconds or milliseconds from 1990 to 2040."""
    try:
        seconds = to_seconds(sample)
    except BadRow:
        return False
    seconds = seconds[~np.isnan(seconds)]
    inside = (((seconds > 6.3e8 * unit) & (seconds < 2.2e9 * unit)).all() for unit in (1, 1000))
    return len(seconds) > 0 and any(inside)


def has_times(table: Table, column: int) -> bool:
    return _holds_times(table.sample[column], -np.inf)


def _holds_times(sample: pa.Array, earliest: float) -> bool:
    try:
        seconds = to_seconds(sample[:20])
    except BadRow as bad:
        # One bad value among good ones is a fault to report, not another kind of column.
        return bad.row > 0 and _holds_times(sample[: bad.row], earliest)
    return earliest == -np.inf or bool((seconds >= earliest).any())


def _listed(table: Table) -> str:
    if table.names:
        return f"the columns {quoted(table.names[:12])}{' and more' * (table.width > 12)}"
    return f"{table.width} column{'s' * (table.width != 1)} and no header"


def _by_name(table: Table, role: str, taken: set[int]) -> int | None:
    found = [role_of(name) for name in table.names or []]
    ranks = {at: it[1] for at, it in enumerate(found) if it and it[0] == role and at not in taken}
    best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1 and role != "timestamp":
        raise ValueError(
            f"In {table.file}, {' and '.join(map(table.label, best))} could each be the {role}. "
            f"Choose one with {role}=, by name or by position from 0."
        )
    return best[0] if best else None


def _unnamed(table: Table, taken: set[int]) -> list[int]:
    """List the columns that are free, and whose names give them no role."""
    left = [at for at in range(table.width) if at not in taken]
    if names := table.names:
        left = [at for at in left if simplify(names[at]) not in ("", "unnamed0", "index")]
        return [at for at in left if not role_of(names[at])]
    return left


def _by_position(table: Table, roles: list[str], taken: set[int]) -> dict[str, int]:
    left = _unnamed(table, taken)
    if table.names:
        unclear = len(left) != len(roles)
    else:
        unclear = len(left) < len(roles) or ("rating" in roles and table.width > _WIDEST_UNNAMED)
    if roles and unclear:
        options = ", ".join(f"{role}=" for role in roles)
        wide = (
            " For a row per user and a column per item, pass wide=True. For clicks or purchases, "
            "pass feedback='counts'."
        ) * ("rating" in roles)
        raise ValueError(
            f"{table.file} has {_listed(table)}, and it is not clear which holds the "
            f"{' and the '.join(roles)}. Choose with {options}, by name or position from 0.{wide}"
        )
    return dict(zip(roles, left, strict=False))


def numbers_in(sample: pa.Array, options: Options) -> np.ndarray | None:
    """Return a sample's values apart from blanks, or ``None`` unless they are all numbers."""
    try:
        values = to_ratings(sample, options.decimal or guess_decimal(sample), options.markers)
    except (BadRow, pa.ArrowException):
        return None
    return values[~np.isnan(values)]


def _refuse_unlikely(
    table: Table, chosen: dict[str, int], guessed: list[str], options: Options
) -> None:
    """Refuse a guess from the order of the columns if their values speak against it."""
    values = {role: numbers_in(table.sample[at], options) for role, at in chosen.items()}
    ids = {
        role: it
        for role in ("user", "item")
        if role in guessed and (it := values[role]) is not None
    }
    doubt = None
    ratings = values.get("rating")
    if "rating" in guessed and ratings is not None and len(ratings) and _whole(ratings):
        label, distinct = table.label(chosen["rating"]), len(np.unique(ratings))
        if np.median(ratings) >= _EARLIEST_TIME:
            doubt = f"{label} looks like timestamps or IDs, not ratings"
        elif options.feedback == "counts":
            pass  # counts may be as many and as large as IDs
        elif np.median(ratings) > 100 and distinct > min(20, len(ratings) // 2):
            doubt = f"{label} looks like IDs, not ratings"
        elif distinct > 20 and any(map(_like_stars, ids.values())):
            doubt = f"{label} looks like IDs, and another column like ratings"
    for role, numbers in ids.items():
        if not _whole(numbers):
            doubt = f"{table.label(chosen[role])} has fractions, unlike {role} IDs"
    blanks = is_blank(table.sample[chosen["item"]])
    if "item" in guessed and blanks.sum() > 1 + len(blanks) / 5:
        doubt = f"{table.label(chosen['item'])} has many blanks, unlike item IDs"
    if doubt:
        raise ValueError(
            f"{table.file} has {_listed(table)}, and {doubt}. Say which column is which with "
            f"{', '.join(f'{role}=' for role in guessed)}, by name or position from 0, or pass "
            "wide=True for a row per user and a column per item."
        )


def _whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.floor(numbers)).all())


def _like_stars(numbers: np.ndarray) -> bool:
    """Tell whether values run from 1 to 5 with none of the order that five IDs would have."""
    return set(np.unique(numbers)) == {1, 2, 3, 4, 5} and len(set(np.diff(numbers))) > 4
