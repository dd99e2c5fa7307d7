"""What a layout makes of a table."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from srpca_dask.ratings.source import Part


class Plan(NamedTuple):
    loaders: Sequence[Callable[[], Part]]
    how: str
    """How the columns are read, for the user."""
    feedback: str
