"""Similar items: those that the same people choose, and that the same people like."""

from typing import Any

import numpy as np
import pandas as pd

from srpca_dask import checks
from srpca_dask.engine.rows import MOST_GATHERED
from srpca_dask.methods.fitted import Fitted
from srpca_dask.model.model import Model
from srpca_dask.ratings.ids import as_ids, titles_of

# An item with this many ratings is trusted by half. Rarely rated items have noisy directions,
# and among thousands of them some point anywhere.
_HALF_TRUST = 10


def item_directions(fitted: Fitted) -> np.ndarray:
    """Return rows whose products are the mean of two cosines: of audience, and of taste."""
    assert fitted.pattern is not None
    if fitted.of_counts or fitted.scale.low == fitted.scale.high:  # such values say little of taste
        return _unit(fitted.pattern.basis)
    factors, counts = fitted.users.sample(MOST_GATHERED)
    users = factors[counts > 0].astype(np.float64)
    # Factors are defined up to a change of basis. Their effect on the users' ratings is not.
    users -= users.mean(axis=0)
    values, vectors = np.linalg.eigh(users.T @ users)
    taste = fitted.items.posterior[:-1, 0, :-1] @ (vectors * np.sqrt(np.maximum(values, 0)))
    return np.c_[_unit(fitted.pattern.basis), _unit(taste)] / np.sqrt(2)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)


def similar_items(model: Model, item: Any, n: int, min_ratings: int) -> pd.DataFrame:
    n, least = checks.whole("n", n, 1), max(checks.whole("min_ratings", min_ratings, 0), 1)
    ids = as_ids(item, "item")
    if len(ids) != 1:
        raise ValueError(f"similar_items takes one item, not {len(ids):,}. Call it for each.")
    (row,) = model.item_rows(ids)
    if row < 0:
        raise ValueError(f"The model saw no rating of the item {item!r}. Give an ID that it has.")
    counts, directions = model.fitted.items.counts, item_directions(model.fitted)
    similarity = directions @ directions[row] * counts / (counts + _HALF_TRUST)
    if model.blend is not None:
        links = model.blend.signals.links
        own = slice(links.start[row], links.start[row + 1])
        similarity /= 2
        similarity[links.other[own]] += links.near[own] / (2 * links.near[own].max(initial=1e-30))
    others = np.setdiff1d(np.flatnonzero(counts >= least), row)
    best = others[np.argsort(-similarity[others], kind="stable")[:n]]
    columns = {"item": model.items[best], "similarity": similarity[best], "count": counts[best]}
    return pd.DataFrame(columns | titles_of(model.items[best], model.titles))
