"""Finds, for each listed item, the user's own item that adds most to its score."""

from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.candidates import RECENT, RIDGE, Candidates, Histories
from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.neighbours import Links
from srpca_dask.kernels.simd import LANES, load, splat, store

_ROUNDING = 1e-9


class Slopes(NamedTuple):
    """How a listed item's score moves with what one own item adds. Each starts users x n."""

    linked: np.ndarray
    """With the signals RIDGE and RECENT."""
    vectors: np.ndarray
    """With the own item's row of the basis."""
    itself: np.ndarray
    """What it is worth that the user already has the listed item."""
    against: np.ndarray
    """With each of the amounts by which the own item lifts the listed item's rivals."""


def heaviest(
    links: Links,
    basis: np.ndarray,
    histories: Histories,
    listed: np.ndarray,
    slopes: Slopes,
    lifts: np.ndarray,
) -> np.ndarray:
    """Return users x n own items, and -1 where none adds anything.

    Of those that add something, it is the one that adds most, less what it adds to the rivals.
    ``lifts`` has a row for each entry of the histories.
    """
    out = np.full(listed.shape, -1, np.int32)
    _heaviest(links, basis, histories, listed, slopes, lifts, out)
    return out


@kernel
def _heaviest(
    links: Links,
    basis: np.ndarray,
    histories: Histories,
    listed: np.ndarray,
    slopes: Slopes,
    lifts: np.ndarray,
    out: np.ndarray,
) -> None:
    start, items, recency, _ = histories
    n, width = listed.shape[1], basis.shape[1]
    place, lanes = np.full(len(basis) + 1, -1, np.int32), np.empty(LANES, np.float32)
    adds, most = np.empty(n, np.float32), np.empty(n, np.float32)
    for user in range(len(listed)):
        for at in range(n):
            place[listed[user, at]], most[at] = at, -np.inf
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
                rank = place[links.other[link]]
                if rank >= 0:
                    slope = slopes.linked[user, rank]
                    adds[rank] += (slope[RIDGE] + slope[RECENT] * recency[k]) * links.ridge[link]
            for at in range(n):
                net = adds[at]
                for a in range(lifts.shape[1]):
                    net -= slopes.against[user, at, a] * lifts[k, a]
                if adds[at] > _ROUNDING and net > most[at] and listed[user, at] >= 0:
                    most[at], out[user, at] = net, item
        for at in range(n):
            place[listed[user, at]] = -1


@kernel
def sum_over_links(
    links: Links, histories: Histories, found: Candidates, values: np.ndarray, out: np.ndarray
) -> None:
    """Add to each own item's row the rows of the candidates that it links to, times the links."""
    place = np.full(len(links.start), -1, np.int64)
    for user in range(len(found.start) - 1):
        for k in range(found.start[user], found.start[user + 1]):
            place[found.items[k]] = k
        for own in range(histories.start[user], histories.start[user + 1]):
            item = histories.items[own]
            for link in range(links.start[item], links.start[item + 1]):
                row = place[links.other[link]]
                if row >= found.start[user]:
                    for a in range(values.shape[1]):
                        out[own, a] += values[row, a] * links.ridge[link]
