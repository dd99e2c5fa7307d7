"""Predicted ratings for pairs of IDs, and their error on held-out ratings."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from srpca_dask.engine.arrays import each_block
from srpca_dask.engine.scheduling import compute, send, shared
from srpca_dask.methods.prediction import predict_pairs, predict_values
from srpca_dask.model.model import Catalogue, Cohort, Model
from srpca_dask.ratings import Ratings
from srpca_dask.ratings.blocks import columns_of, take_columns
from srpca_dask.ratings.ids import as_ids, positions

_Z_90 = 1.6448536269514722


def predict(
    model: Model, users: Any, items: Any, with_std: bool, ratings: Ratings | None
) -> np.ndarray:
    """Return a row of predictions, and one of standard deviations if asked."""
    single = [np.isscalar(ids) for ids in (users, items)]
    users, items = as_ids(users, "user"), as_ids(items, "item")
    if len(users) != len(items) and not any(single):
        raise ValueError(
            f"There are {len(users):,} users and {len(items):,} items. Give one item for each "
            "user, or a single ID on either side."
        )
    posterior, user = model.fitted.users.posterior, positions(model.users, users)
    if ratings is not None:
        user, distinct = users.factorize()
        history = take_columns(ratings.array, positions(ratings.users, distinct))
        catalogue = model.catalogue(ratings)
        adopted = catalogue.adopt(compute(history)[0])
        posterior = catalogue.solve_new(model.cohort(distinct), adopted).posterior
    user, item = np.broadcast_arrays(user, model.item_rows(items))
    return predict_values(model.fitted, posterior, user, item, with_std)


def predict_frame(model: Model, pairs: Any, user: Any, item: Any) -> Any:
    """Add predictions to a pandas or Dask frame of pairs."""
    columns = list(getattr(pairs, "columns", ()))
    if user not in columns or item not in columns:
        raise ValueError(
            f"Expected a DataFrame with the columns {user!r} and {item!r}, and found "
            f"{columns[:20] or type(pairs).__name__}. Name the columns with user= and item=."
        )
    if not dask.is_dask_collection(pairs):
        return _predict_partition(pairs, model, user, item)
    meta = _predict_partition(pd.DataFrame(columns=columns).astype(pairs.dtypes), model, user, item)
    return pairs.map_partitions(
        _predict_partition, *send(replace(model, blend=None)), user, item, meta=meta
    )


def _predict_partition(pairs: pd.DataFrame, model: Model, user: Any, item: Any) -> pd.DataFrame:
    fitted, with_std = model.fitted, model.method == "bayes"
    column = positions(model.users, as_ids(pairs[user], "user"))
    row = model.item_rows(as_ids(pairs[item], "item"))
    rows = predict_values(fitted, fitted.users.posterior, column, row, with_std)
    added = dict(zip(("prediction", "std"), rows, strict=False))
    return pairs.assign(**added, known=fitted.users.known(column) & (row >= 0))


def evaluate(model: Model, test: Ratings) -> dict[str, float]:
    """Score every held-out rating, on the workers."""
    model.check_feedback(test)
    catalogue = shared(model.catalogue(test))
    tasks = [
        dask.delayed(_errors)(block, shared(model.cohort(test.users[columns])), catalogue)
        for block, columns in each_block(test.array)
    ]
    parts = pd.DataFrame(compute(*tasks))
    total, scale, count = parts.sum(), model.fitted.scale, test.n_ratings
    span = max(scale.high, parts["high"].max()) - min(scale.low, parts["low"].min())
    mae = float(total["absolute"] / count)
    scores = {
        "nmae": float(mae / span) if span else 0.0,  # eq. 22
        "mae": mae,
        "rmse": float(np.sqrt(total["squared"] / count)),
    }
    if model.method == "bayes":
        scores["interval_coverage"] = float(total["covered"] / count)
    unknown = ("n_unknown", "n_unknown_users", "n_unknown_items")
    return scores | {"n_ratings": count} | {name: int(total[name]) for name in unknown}


def _errors(block: csc_array, cohort: Cohort, catalogue: Catalogue) -> dict[str, float]:
    user, item = columns_of(block), catalogue.rows[block.indices]
    with_std = catalogue.fitted.users.prior is not None
    rows = predict_pairs(catalogue.fitted, cohort.posterior, user, item, with_std)
    actual = catalogue.fitted.encode(block.data)
    error = np.abs(rows[0] - actual)
    new_user, new_item = ~cohort.known[user], item < 0
    return {
        "absolute": error.sum(),
        "squared": np.square(error).sum(),
        "covered": np.count_nonzero(error <= _Z_90 * rows[1:]),
        "low": float(actual.min(initial=np.inf)),
        "high": float(actual.max(initial=-np.inf)),
        "n_unknown": np.count_nonzero(new_user | new_item),
        "n_unknown_users": np.count_nonzero(new_user),
        "n_unknown_items": np.count_nonzero(new_item),
    }
