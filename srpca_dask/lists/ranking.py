"""How good the top-N lists are on held-out ratings, beside the most popular items."""

from typing import Any

import dask
import numpy as np
from scipy.sparse import csc_array

from srpca_dask.engine.arrays import each_block
from srpca_dask.engine.scheduling import compute, shared
from srpca_dask.lists.recommending import ListOptions, history_of, like_threshold, make_ranker
from srpca_dask.methods.lists import Ranker
from srpca_dask.model.model import Catalogue, Cohort, Model
from srpca_dask.ratings import Ratings
from srpca_dask.ratings.blocks import columns_of, keep, move_rows
from srpca_dask.ratings.summaries import merge_tree

_METRICS = ("ndcg", "precision", "recall")
_PREFIXES = ("", "popularity_")


def evaluate_lists(
    model: Model, train: Ratings, test: Ratings, options: ListOptions, hit: float | None
) -> dict[str, float]:
    hit = like_threshold(model, hit)
    rankers = [make_ranker(model, options._replace(by=by)) for by in (options.by, "popularity")]
    job = shared((model.catalogue(train.items), model.item_rows(test.items), rankers))
    tasks = []
    for block, columns in each_block(test.array):
        users = test.users[columns]
        cohort, history = shared(model.cohort(users)), history_of(train, users)
        tasks.append(dask.delayed(_score)(job, cohort, history, block, options.n, hit))
    (totals,) = compute(merge_tree(_add, tasks))
    if not totals["n_users"]:
        raise ValueError(f"No held-out rating reaches {hit:g}, so there is no hit. Lower hit=.")
    scores: dict[str, Any] = {}
    for prefix in _PREFIXES:
        scores |= {prefix + name: totals[prefix + name] / totals["n_users"] for name in _METRICS}
        listed = np.count_nonzero(totals[f"{prefix}listed"])
        scores[f"{prefix}coverage"] = listed / np.count_nonzero(model.fitted.items.counts)
    scores = {name: float(value) for name, value in scores.items()}
    return scores | {"n": options.n, "hit": hit, "n_users": totals["n_users"]}


def _score(
    job: tuple[Catalogue, np.ndarray, list[Ranker]],
    cohort: Cohort,
    history: csc_array,
    test: csc_array,
    n: int,
    hit: float,
) -> dict[str, Any]:
    catalogue, test_rows, rankers = job
    n_items = len(catalogue.fitted.items.counts)
    liked = keep(test, test.data >= np.float32(hit))
    users = np.flatnonzero(np.diff(liked.indptr))
    wanted = np.diff(liked.indptr)[users]  # items that the model cannot list count too
    liked = move_rows(liked[:, users], test_rows, n_items)
    keys = columns_of(liked).astype(np.int64) * n_items + liked.indices
    rated = catalogue.adopt(history[:, users])
    cohort = catalogue.solve_new(Cohort(*(part[users] for part in cohort)), rated)

    gains = 1 / np.log2(np.arange(min(n, max(n_items, test.shape[0]))) + 2)
    ideal = np.cumsum(gains)[np.minimum(wanted, n) - 1]
    totals: dict[str, Any] = {"n_users": len(users)}
    for prefix, ranker in zip(_PREFIXES, rankers, strict=True):
        items, _ = ranker.top(catalogue.fitted, cohort.posterior, rated)
        hits = np.isin(np.arange(len(users))[:, None] * n_items + items, keys) & (items >= 0)
        totals[f"{prefix}ndcg"] = ((hits * gains[: ranker.n]).sum(axis=1) / ideal).sum()
        totals[f"{prefix}precision"] = hits.sum() / n
        totals[f"{prefix}recall"] = (hits.sum(axis=1) / wanted).sum()
        totals[f"{prefix}listed"] = np.bincount(items[items >= 0], minlength=n_items)
    return totals


def _add(*parts: dict[str, Any]) -> dict[str, Any]:
    return {name: sum(part[name] for part in parts) for name in parts[0]}
