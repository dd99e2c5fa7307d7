"""Top-N lists by ID: for some users at once, or for all of them as a Dask DataFrame."""

from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from srpca_dask import checks
from srpca_dask.engine.arrays import each_block
from srpca_dask.engine.scheduling import Scheduler, compute, send
from srpca_dask.methods.lists import Ranker
from srpca_dask.methods.prediction import predict_pairs
from srpca_dask.model.model import Catalogue, Cohort, Model
from srpca_dask.ratings import Ratings
from srpca_dask.ratings.blocks import take_columns
from srpca_dask.ratings.ids import as_ids, positions, titles_for, titles_of

_PARTITION_ROWS = 1_000_000
_PARTITION_USERS = 50_000


class ListOptions(NamedTuple):
    n: int
    by: str = "score"
    allow: Any = None
    exclude: Any = None
    min_ratings: int = 1
    like: float | None = None


class _Job(NamedTuple):
    catalogue: Catalogue
    ranker: Ranker
    items: pd.Index
    titles: pd.Series | None


def like_threshold(model: Model, like: float | None) -> float:
    return model.fitted.scale.mean if like is None else checks.number("like", like)


def make_ranker(model: Model, options: ListOptions) -> Ranker:
    least = max(checks.whole("min_ratings", options.min_ratings, 0), 1)
    eligible = model.fitted.items.counts >= least
    for ids, wanted in ((options.allow, True), (options.exclude, False)):
        if ids is not None:
            listed = np.zeros(len(eligible) + 1, bool)
            listed[positions(model.items, as_ids(ids, "item"))] = True
            eligible &= listed[:-1] == wanted
    by = checks.choice("by", options.by, ("score", "rating", "popularity"))
    n, like = checks.whole("n", options.n, 1), like_threshold(model, options.like)
    return Ranker.of(model.fitted, by, np.flatnonzero(eligible), n, like)


def recommend(model: Model, ratings: Ratings, users: Any, options: ListOptions) -> pd.DataFrame:
    job = _job(model, ratings, options)
    users = ratings.users if users is None else _as_held(as_ids(users, "user"), model, ratings)
    tasks = _tasks(model, ratings, job, [users.unique()])
    return pd.concat(compute(*tasks), ignore_index=True) if tasks else _no_lists(job, model, users)


def recommend_all(model: Model, ratings: Ratings, options: ListOptions) -> Any:
    import dask.dataframe as dd

    Scheduler().threads()
    job = _job(model, ratings, options)
    groups = [ratings.users[columns] for _, columns in each_block(ratings.array)]
    meta = _no_lists(job, model, ratings.users)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(_tasks(model, ratings, job, groups), meta=meta, verify_meta=False)


def _as_held(users: pd.Index, model: Model, ratings: Ratings) -> pd.Index:
    """Give IDs the type that they have in the data, so that "42" and 42 get the same list."""
    for vocabulary in (ratings.users, model.users):
        if ((at := positions(vocabulary, users)) >= 0).all():
            return vocabulary[at]
    return users


def _job(model: Model, ratings: Ratings, options: ListOptions) -> _Job:
    known = [titles for titles in (ratings.titles, model.titles) if titles is not None]
    titles = titles_for(model.items, pd.concat(known)) if known else None
    return _Job(model.catalogue(ratings.items), make_ranker(model, options), model.items, titles)


def _tasks(model: Model, ratings: Ratings, job: _Job, groups: list[pd.Index]) -> list[Any]:
    size = max(1, min(_PARTITION_USERS, _PARTITION_ROWS // job.ranker.n))
    parts = [group[at : at + size] for group in groups for at in range(0, len(group), size)]
    sent, *cohorts = send(job, *map(model.cohort, parts))
    return [
        dask.delayed(_lists)(sent, cohort, history_of(ratings, users))
        for users, cohort in zip(parts, cohorts, strict=True)
    ]


def history_of(ratings: Ratings, users: pd.Index) -> Any:
    """Return one delayed block with a column for each of these users."""
    return take_columns(ratings.array, positions(ratings.users, users))


def _no_lists(job: _Job, model: Model, users: pd.Index) -> pd.DataFrame:
    nothing = np.empty((0, 1), np.int32)
    return _as_frame(job, model.cohort(users[:0]), nothing, nothing)


def _lists(job: _Job, cohort: Cohort, block: csc_array) -> pd.DataFrame:
    rated = job.catalogue.adopt(block)
    cohort = job.catalogue.solve_new(cohort, rated)
    return _as_frame(job, cohort, *job.ranker.top(job.catalogue.fitted, cohort.posterior, rated))


def _as_frame(job: _Job, cohort: Cohort, items: np.ndarray, scores: np.ndarray) -> pd.DataFrame:
    user, place = np.nonzero(items >= 0)
    item = items[user, place]
    ids = job.items.take(item)
    columns = {
        "user": cohort.ids.take(user),
        "rank": place + 1,
        "item": ids,
        "score": scores[user, place].astype(np.float64),
        "rating": predict_pairs(job.catalogue.fitted, cohort.posterior, user, item)[0],
    }
    return pd.DataFrame(columns | titles_of(ids, job.titles), copy=False)
