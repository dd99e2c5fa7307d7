"""Each item's nearest items, and the regression of an item on those that list it.

An item's result depends on no other item's, so it is the same however the items are shared out.
"""

from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.heaps import replace_worst

# Two short sweeps beat the exact solution on held-out hits, and cost a fraction of it.
SWEEPS, STEP = 2, 0.6


class Audience(NamedTuple):
    """Who has what, both ways round, with a weight for each user."""

    user_start: np.ndarray
    items: np.ndarray
    item_start: np.ndarray
    users: np.ndarray
    weights: np.ndarray


class Links(NamedTuple):
    """Compressed rows: item k is linked to the items ``other[start[k]:start[k + 1]]``."""

    start: np.ndarray
    other: np.ndarray
    near: np.ndarray
    ridge: np.ndarray


@kernel
def find_nearest(
    audience: Audience,
    own: np.ndarray,
    damping: np.ndarray,
    nearest: np.ndarray,
    shared: np.ndarray,
) -> None:
    """For each of ``own``, find the items with the most shared weight times damping.

    ``nearest`` comes in as -1, and ``shared`` as zeros. They leave as those items and weights.
    """
    user_start, items, item_start, users, weights = audience
    total = np.zeros(len(damping), np.float32)
    touched = np.empty(len(damping) + 1, np.uint32)
    for row in range(len(own)):
        item, n_touched = own[row], np.uint64(0)
        for user in users[item_start[item] : item_start[item + 1]]:
            weight = weights[user]
            for other in items[user_start[user] : user_start[user + 1]]:
                touched[n_touched] = other
                n_touched += np.uint64(total[other] == 0)
                total[other] += weight
        total[item] = 0
        best, held = shared[row], nearest[row]
        for other in touched[:n_touched]:
            score = total[other] * damping[other]
            if score > best[0]:
                replace_worst(best, held, score, np.int32(other))
        for at in range(len(held)):
            best[at] = total[held[at]] if held[at] >= 0 else 0
        for other in touched[:n_touched]:
            total[other] = 0


@kernel
def regress(
    audience: Audience,
    start: np.ndarray,
    sources: np.ndarray,
    shared: np.ndarray,
    diagonal: np.ndarray,
    penalty: np.ndarray,
    out: np.ndarray,
) -> None:
    """Regress items on their sources by coordinate descent. ``out`` comes in as zeros.

    The sources of the k-th item are ``sources[start[k]:start[k + 1]]``, and ``shared`` is the
    weight that each shares with it. ``diagonal`` is each item's own weight.
    """
    _, _, item_start, users, weights = audience
    fit = np.zeros(len(weights), np.float32)  # each user's fitted value, times their weight
    for target in range(len(start) - 1):
        visits = 0
        for _ in range(SWEEPS):
            for k in range(start[target], start[target + 1]):
                source = sources[k]
                fans = users[item_start[source] : item_start[source + 1]]
                slope = shared[k] - _total(fit, fans) - penalty[source] * out[k]
                step = np.float32(STEP * slope / (diagonal[source] + penalty[source]))
                out[k] += step
                for user in fans:
                    fit[user] += step * weights[user]
                visits += len(fans)
        if 8 * visits > len(fit):
            fit[:] = 0
            continue
        for source in sources[start[target] : start[target + 1]]:
            for user in users[item_start[source] : item_start[source + 1]]:
                fit[user] = 0


@kernel
def _total(values: np.ndarray, places: np.ndarray) -> np.float32:
    """Add up in four strands, so that no addition waits for the one before."""
    a = b = c = d = np.float32(0)
    whole = len(places) // 4 * 4
    for k in range(0, whole, 4):
        a, b = a + values[places[k]], b + values[places[k + 1]]
        c, d = c + values[places[k + 2]], d + values[places[k + 3]]
    for k in range(whole, len(places)):
        a += values[places[k]]
    return a + b + c + d
