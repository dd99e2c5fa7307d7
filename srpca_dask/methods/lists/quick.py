"""Lists from the fit alone: exposure times the chance of a like, or a plainer order."""

from functools import partial

import numpy as np

from srpca_dask.kernels.candidates import Histories
from srpca_dask.kernels.reasons import Slopes, heaviest
from srpca_dask.kernels.top_items import Liking, make_shelf, taste_terms, top_items
from srpca_dask.methods.fitted import Fitted
from srpca_dask.methods.lists.history import Shortlist, Users, Wishes, ones_like
from srpca_dask.methods.lists.links import no_links

# Exposure is never below this share of an item's popularity, which orders the items that a
# user's ratings say nothing about. For a user with no ratings it is the popularity itself.
_FLOOR = 1e-3
SMALLEST_NOISE = 1e-4


class QuickRanker:
    """Ranks a fit's items by "score", "rating" or "popularity"."""

    batch = 8192

    def __init__(self, fitted: Fitted, by: str, wishes: Wishes, popularity: np.ndarray) -> None:
        self._fitted, self._by, self._wishes = fitted, by, wishes
        items, scale = fitted.items, fitted.scale
        vectors, self._traits = np.zeros((len(items.counts), 1)), None
        if by == "rating":
            vectors = items.posterior[:-1, 0]
        elif by == "score":
            assert fitted.pattern is not None
            vectors = fitted.pattern.exposure(items.counts)
            if wishes.like is not None or not fitted.of_counts:  # any count is a like
                like = scale.mean if wishes.like is None else wishes.like
                self._traits = taste_terms(
                    items.posterior, (scale.mean - like) / scale.spread, False
                )
        self._shelf = make_shelf(np.flatnonzero(wishes.eligible), vectors, popularity)

    def shortlist(self, users: Users) -> Shortlist:
        fitted, rated, posterior = self._fitted, ones_like(users.rated), users.posterior
        queries, floors, liking = np.zeros((len(posterior), 1)), np.ones(len(posterior)), None
        if self._by == "rating":
            queries, floors = np.c_[posterior[:, 0, :-1], floors], floors * -np.inf
        elif self._by == "score":
            assert fitted.pattern is not None
            queries = rated.T @ fitted.pattern.basis
            floors[np.diff(rated.indptr) > 0] = _FLOOR
        if self._traits is not None:
            noise = max(fitted.noise, SMALLEST_NOISE)
            liking = Liking(taste_terms(posterior, 0, True), self._traits, noise)
        hidden = users.banned if self._wishes.repeats else rated
        if users.banned.nnz and not self._wishes.repeats:
            hidden = rated + ones_like(users.banned)
        seen, depth = (hidden.indptr, hidden.indices, hidden.shape[0]), self._wishes.depth
        items, scores = top_items(self._shelf, queries, floors, seen, liking, fitted.rank, depth)
        if self._by == "rating":
            standard = scores + posterior[:, 0, -1:]
            scores = fitted.decode(fitted.scale.mean + fitted.scale.spread * standard)
        return Shortlist(items, scores, partial(self._reasons, users, items))

    def _reasons(self, users: Users, items: np.ndarray, places: np.ndarray) -> np.ndarray:
        pattern, counts, rated = self._fitted.pattern, self._fitted.items.counts, users.rated
        assert pattern is not None
        listed, none = np.take_along_axis(items, places, 1), np.zeros(rated.nnz, np.float32)
        histories = Histories(rated.indptr.astype(np.int64), rated.indices.astype("i4"), none, none)
        vectors = pattern.basis[listed] * pattern.gains * np.sqrt(counts[listed] + 1)[..., None]
        linked, itself = np.zeros((*listed.shape, 2), "f4"), np.zeros(listed.shape, "f4")
        slopes = Slopes(linked, vectors.astype(np.float32), itself, linked)
        lifts = np.zeros((rated.nnz, 2), np.float32)  # a quick score owes nothing to its rivals
        return heaviest(no_links(len(counts)), pattern.basis, histories, listed, slopes, lifts)
