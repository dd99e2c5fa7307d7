"""Finds, for each listed item, the user's own item that adds most to its score."""

from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.candidates import NEAR, RECENT, RIDGE, Histories
from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.neighbours import Links
from srpca_dask.kernels.simd import LANES, load, splat, store


class Slopes(NamedTuple):
    """How a listed item's score moves with what one own item adds. Each starts users x n."""

    linked: np.ndarray
    """With the signals NEAR, RIDGE and RECENT."""
    vectors: np.ndarray
    """With the own item's row of the basis."""
    itself: np.ndarray
    """What it is worth that the user already has the listed item."""


def heaviest(
    links: Links, basis: np.ndarray, histories: Histories, listed: np.ndarray, slopes: Slopes
) -> np.ndarray:
    """Return users x n own items, and -1 where none adds anything."""
    out = np.full(listed.shape, -1, np.int32)
    _heaviest(links, basis, histories, listed, slopes, out)
    return out


@kernel
def _heaviest(
    links: Links,
    basis: np.ndarray,
    histories: Histories,
    listed: np.ndarray,
    slopes: Slopes,
    out: np.ndarray,
) -> None:
    start, items, recency, _ = histories
    n, width = listed.shape[1], basis.shape[1]
    place, lanes = np.full(len(basis) + 1, -1, np.int32), np.empty(LANES, np.float32)
    adds, most = np.empty(n, np.float32), np.empty(n, np.float32)
    for user in range(len(listed)):
        for at in range(n):
            place[listed[user, at]], most[at] = at, 0
        for k in range(start[user], start[user + 1]):
            item = items[k]
            for at in range(n):
                total, row = splat(0), (user * n + at) * width
                for a in range(0, width, LANES):
                    total = total + load(basis, item * width + a) * load(slopes.vectors, row + a)
                store(lanes, 0, total)
                adds[at] = slopes.itself[user, at] if listed[user, at] == item else 0
                for lane in range(LANES):
                    adds[at] += lanes[lane]
            for link in range(links.start[item], links.start[item + 1]):
                if (at := place[links.other[link]]) >= 0:
                    slope = slopes.linked[user, at]
                    adds[at] += (slope[NEAR] + slope[RECENT] * recency[k]) * links.near[link]
                    adds[at] += slope[RIDGE] * links.ridge[link]
            for at in range(n):
                if adds[at] > most[at] and listed[user, at] >= 0:
                    most[at], out[user, at] = adds[at], item
        for at in range(n):
            place[listed[user, at]] = -1
