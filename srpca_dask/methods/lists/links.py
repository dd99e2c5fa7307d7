"""Links between items that the same users have: how near they are, and their ridge weights.

With R the 0/1 matrix of users x items, d its row and column sums, and a weight w for each user,

    near    each item's largest entries of R' diag(w) R, damped by both items' d
    ridge   on those links, the ridge regression of each item's column on the items that list it

Who has what, in a panel of bounded size, is broadcast. The items are then independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from srpca_dask.engine.arrays import each_block
from srpca_dask.engine.scheduling import shared
from srpca_dask.engine.sharing import Shared
from srpca_dask.kernels.neighbours import Audience, Links, find_nearest, regress
from srpca_dask.kernels.tallies import Tally, as_factors
from srpca_dask.ratings.blocks import columns_of, keep, pair_hashes

NEIGHBOURS = 100
LONGEST_HISTORY = 1000
"""A longer history is thinned to about this, since it costs its square."""
USER_DAMPING, ITEM_DAMPING = 0.5, 0.45
FLAT_PENALTY, OWN_PENALTY = 5.0, 2.5


class Crowd(NamedTuple):
    """Some users, and what decides how they count."""

    array: da.Array
    weights: np.ndarray
    """For how many of all users each one stands."""
    user_hashes: np.ndarray
    item_hashes: np.ndarray


class _Graph(NamedTuple):
    audience: Audience
    damping: np.ndarray
    diagonal: np.ndarray
    penalty: np.ndarray


class _Nearest(NamedTuple):
    own: np.ndarray
    sizes: np.ndarray
    other: np.ndarray
    shared: np.ndarray
    near: np.ndarray


def find_links(crowd: Crowd) -> Links:
    n_items, items = crowd.array.shape[0], shared(crowd.item_hashes)
    blocks = [
        dask.delayed(_thin)(block, shared(crowd.user_hashes[columns]), items)
        for block, columns in each_block(crowd.array)
    ]
    graph = Shared(dask.delayed(_join)(blocks, shared(crowd.weights)))
    # Dealt out in turn, since items of like popularity, and so of like cost, often have like IDs.
    n_parts = min(graph.n_threads, n_items)
    parts = [np.arange(k, n_items, n_parts, dtype=np.int32) for k in range(n_parts)]

    found = _Nearest(*map(np.concatenate, zip(*graph.map(_nearest, parts), strict=True)))
    source, shape = np.repeat(found.own, found.sizes), (n_items, n_items)
    # Each link's number, by source and by target.
    by_source = csr_array((np.arange(len(source), dtype=np.int32), (source, found.other)), shape)
    del source
    by_target = by_source.tocsc()
    numbers = [by_target[:, part] for part in parts]
    tasks = [csc_array((found.shared[it.data], it.indices, it.indptr), it.shape) for it in numbers]
    ridge = np.empty(by_source.nnz, np.float32)
    for part, values in zip(numbers, graph.map(_regress, tasks), strict=True):
        ridge[part.data] = values
    start, other = by_source.indptr.astype(np.uint64), _compact(by_source.indices, n_items)
    return Links(start, other, found.near[by_source.data], ridge[by_source.data])


def no_links(n_items: int) -> Links:
    none = np.zeros(0, np.float32)
    return Links(np.zeros(n_items + 1, np.uint64), np.zeros(0, np.uint16), none, none)


def _compact(items: np.ndarray, n_items: int) -> np.ndarray:
    return items.astype(np.uint16 if n_items <= 2**16 else np.uint32)


def _thin(block: csc_array, user_hashes: np.ndarray, item_hashes: np.ndarray) -> csc_array:
    counts = np.diff(block.indptr)
    if counts.max(initial=0) > LONGEST_HISTORY:
        draws = pair_hashes(block, ~user_hashes, item_hashes) * 2.0**-64
        block = keep(block, draws * counts[columns_of(block)] <= LONGEST_HISTORY)
    return csc_array((np.ones(block.nnz, bool), block.indices, block.indptr), block.shape)


def _join(blocks: Sequence[csc_array], stands_for: np.ndarray) -> _Graph:
    by_user = hstack(blocks, format="csc")
    by_item, lengths = by_user.tocsr(), np.diff(by_user.indptr)
    total = max(by_user.nnz, 1)
    # In the panel's own units: the noise of its sums is what the penalty is there for.
    counts = by_item @ (stands_for * total / max(stands_for @ lengths, 1))
    weights = stands_for * (lengths + 1.0) ** -USER_DAMPING
    weights = (weights * total / max(weights @ lengths, 1e-9)).astype(np.float32)
    penalty = FLAT_PENALTY * np.sqrt(counts @ counts / total) + OWN_PENALTY * counts
    audience = Audience(
        user_start=by_user.indptr.astype(np.uint64),
        items=_compact(by_user.indices, by_user.shape[0]),
        item_start=by_item.indptr.astype(np.uint64),
        users=by_item.indices.astype(np.int32, copy=False).view(np.uint32),
        weights=weights,
    )
    damping = ((counts + 1) ** -ITEM_DAMPING).astype(np.float32)
    return _Graph(audience, damping, by_item @ weights, penalty.astype(np.float32))


def _nearest(graph: _Graph, own: np.ndarray) -> _Nearest:
    own = own[np.diff(graph.audience.item_start)[own] > 0]
    other = np.full((len(own), NEIGHBOURS), -1, np.int32)
    weights = np.zeros(other.shape, np.float32)
    tally = Tally.of(len(graph.damping))
    find_nearest(
        graph.audience, own, as_factors(graph.damping), graph.diagonal, tally, other, weights
    )
    sizes = np.count_nonzero(found := other >= 0, axis=1)
    other, weights = other[found], weights[found]
    near = weights * graph.damping[other] * np.repeat(graph.damping[own], sizes)
    return _Nearest(own, sizes, other, weights, near)


def _regress(graph: _Graph, sources: csc_array) -> np.ndarray:
    out, start = np.zeros(sources.nnz, np.float32), sources.indptr.astype(np.int64)
    items = sources.indices.astype(np.uint32)
    fit = np.zeros(len(graph.audience.weights), np.float32)
    regress(graph.audience, start, items, sources.data, graph.diagonal, graph.penalty, fit, out)
    return out
