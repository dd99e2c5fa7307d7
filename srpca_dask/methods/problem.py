"""What every method is given."""

from typing import NamedTuple

from srpca_dask.engine.passes import Passes
from srpca_dask.methods.census import Census
from srpca_dask.methods.fitted import Fitted
from srpca_dask.methods.pattern import Pattern


class Problem(NamedTuple):
    passes: Passes
    census: Census
    pattern: Pattern | None
    rank: int
    tol: float
    seed: int
    earlier: Fitted | None
    """A fit to start from, with its items in the order of these ratings."""
