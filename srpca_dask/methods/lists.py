"""Top-N lists by position: exposure times the chance of a like, or a plainer order."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from srpca_dask.kernels.top_items import Liking, Shelf, make_shelf, taste_terms, top_items
from srpca_dask.methods.fitted import Fitted

# Exposure is never below this share of an item's popularity, which orders the items that a
# user's ratings say nothing about. For a user with no ratings it is the popularity itself.
_FLOOR = 1e-3
_SMALLEST_NOISE = 1e-4
_BATCH = 8192


@dataclass(frozen=True)
class Ranker:
    """Ranks some of a fit's items by "score", "rating" or "popularity"."""

    by: str
    shelf: Shelf
    n: int
    traits: np.ndarray | None

    @classmethod
    def of(cls, fitted: Fitted, by: str, rows: np.ndarray, n: int, like: float) -> "Ranker":
        items, scale = fitted.items, fitted.scale
        popularity = items.counts / max(np.count_nonzero(fitted.users.counts), 1)
        vectors, traits = np.zeros((len(items.counts), 1)), None
        if by == "rating":
            vectors = items.posterior[:-1, 0]
        elif by == "score":
            assert fitted.pattern is not None
            vectors = fitted.pattern.exposure(items.counts)
            traits = taste_terms(items.posterior, (scale.mean - like) / scale.spread, False)
        return cls(by, make_shelf(rows, vectors, popularity), max(1, min(n, len(rows))), traits)

    def top(
        self, fitted: Fitted, users: np.ndarray, rated: csc_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return users x n items and scores, given the users' posteriors and their ratings."""
        batches = [slice(at, at + _BATCH) for at in range(0, max(len(users), 1), _BATCH)]
        found = [self._top(fitted, users[batch], rated[:, batch]) for batch in batches]
        items, scores = map(np.concatenate, zip(*found, strict=True))
        if self.by == "rating":
            scores = fitted.scale.mean + fitted.scale.spread * (scores + users[:, 0, -1:])
        return items, scores

    def _top(
        self, fitted: Fitted, users: np.ndarray, rated: csc_array
    ) -> tuple[np.ndarray, np.ndarray]:
        queries, floors, liking = np.zeros((len(users), 1)), np.ones(len(users)), None
        if self.by == "rating":
            queries, floors = np.c_[users[:, 0, :-1], floors], floors * -np.inf
        elif self.traits is not None:
            assert fitted.pattern is not None
            ones = csc_array((np.ones(rated.nnz, "f4"), rated.indices, rated.indptr), rated.shape)
            queries = ones.T @ fitted.pattern.basis
            floors[np.diff(rated.indptr) > 0] = _FLOOR
            noise = max(fitted.noise, _SMALLEST_NOISE)
            liking = Liking(taste_terms(users, 0, True), self.traits, noise)
        seen = rated.indptr, rated.indices, rated.shape[0]
        return top_items(self.shelf, queries, floors, seen, liking, fitted.rank, self.n)
