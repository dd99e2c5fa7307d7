"""What a task needs to make some users' lists, and how it gets it."""

from typing import Any, NamedTuple

import pandas as pd
from scipy.sparse import csc_array

from srpca_dask.lists.options import Bans
from srpca_dask.methods.lists.history import Users
from srpca_dask.model.model import Catalogue, Cohort, Model
from srpca_dask.ratings.blocks import take_columns
from srpca_dask.ratings.ids import positions
from srpca_dask.ratings.matrix import Matrix, single_events


class Party(NamedTuple):
    """What the client knows of some users."""

    cohort: Cohort
    banned: csc_array

    @classmethod
    def of(cls, model: Model, bans: Bans, users: pd.Index) -> "Party":
        return cls(model.cohort(users), bans.of(users))

    def meet(self, catalogue: Catalogue, block: csc_array, times: csc_array | None) -> Users:
        """Join them to their columns of the ratings, and solve those who are new to the fit."""
        rated = catalogue.adopt(block)
        posterior = catalogue.solve_new(self.cohort, rated).posterior
        return Users(
            posterior, rated, None if times is None else catalogue.adopt(times), self.banned
        )


def history_of(model: Model, ratings: Matrix, users: pd.Index) -> tuple[Any, Any]:
    """Return these users' columns, delayed, and their times if the model has a use for them."""
    columns, (_, times) = positions(ratings.users, users), single_events(ratings)
    timed = None if times is None or model.lists != "next" else take_columns(times, columns)
    return take_columns(ratings.array, columns), timed
