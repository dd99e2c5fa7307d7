"""What a reader hands to ingestion: rows of ratings, in parts that workers load."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dask.delayed import Delayed


@dataclass(frozen=True)
class Part:
    """Some rows of a table of ratings, in the table's order.

    IDs are integers or text, and never missing. One part may hold as integers a column that
    another holds as text: the integer 7 and the text "7" are the same ID, and "007" is another.
    """

    user: pd.Index
    item: pd.Index
    rating: np.ndarray
    """Finite float32."""
    time: np.ndarray | None = None
    """Float64 (dates as seconds since 1970), NaN where a row has none."""
    blanks: int = 0
    """How many rows were left out because their rating was blank."""


@dataclass(frozen=True)
class Source:
    """A table of ratings that has not been loaded yet."""

    parts: Sequence[Callable[[], Part] | Delayed]
    """Picklable loaders, in row order. Each gives the same rows whenever it is called."""
    description: str
    """How the input is read, for the user."""
    from_text: bool = False
    """Whether IDs have no type of their own, and so are integers if all of them spell one."""
    users: pd.Index | None = None
    """IDs that exist even if they have no rating, such as the rows of a matrix."""
    items: pd.Index | None = None
    in_memory: bool = False
    """Whether this process holds the rows already, so that sending them away gains nothing."""
