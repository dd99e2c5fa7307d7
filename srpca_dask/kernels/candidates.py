"""The items worth scoring for each user, and what the user's items say of them through links."""

from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.compiling import kernel
from srpca_dask.kernels.heaps import replace_worst
from srpca_dask.kernels.neighbours import Links

NEAR, RIDGE, RECENT = range(3)
USUAL, ALLOWED = 1, 2


class Histories(NamedTuple):
    """Compressed columns: user k has the items ``items[start[k]:start[k + 1]]``."""

    start: np.ndarray
    items: np.ndarray
    recency: np.ndarray
    habit: np.ndarray
    """How strongly each is a candidate itself, if items may be listed again."""


class Search(NamedTuple):
    """One round of nominations."""

    by_links: int
    """How many items the links nominate, and how many habit does."""
    by_chart: int
    charts: np.ndarray
    """Rows of items in falling order of popularity, of a trend and so on."""


class Rules(NamedTuple):
    repeats: bool
    eligible: np.ndarray
    banned_start: np.ndarray
    banned: np.ndarray
    """Each user's further exclusions, as compressed columns."""


class Candidates(NamedTuple):
    """Compressed columns again."""

    start: np.ndarray
    items: np.ndarray
    linked: np.ndarray
    """The rows NEAR, RIDGE and RECENT."""
    own: np.ndarray
    """The item's place in the histories if the user has it, and otherwise -1."""
    flags: np.ndarray
    """USUAL if it would be a candidate under any rules, and ALLOWED if these rules let it in."""


def nominate(
    links: Links, histories: Histories, rules: Rules, usual: Search, further: Search | None
) -> Candidates:
    """Search all items as usual, and then only those that the rules allow."""
    searches = usual, further or Search(0, 0, usual.charts[:0])
    n_users, n_items = len(histories.start) - 1, len(rules.eligible)
    each = sum(2 * it.by_links + len(it.charts) * it.by_chart for it in searches)
    room = n_users * min(each, n_items)
    found = Candidates(
        start=np.zeros(n_users + 1, np.int64),
        items=np.empty(room, np.int32),
        linked=np.empty((3, room), np.float32),
        own=np.empty(room, np.int64),
        flags=np.empty(room, np.uint8),
    )
    _nominate(links, histories, rules, searches, found)
    return Candidates(found.start, *(part[..., : found.start[-1]] for part in found[1:]))


@kernel
def _nominate(
    links: Links,
    histories: Histories,
    rules: Rules,
    searches: tuple[Search, Search],
    out: Candidates,
) -> None:
    link_start, linked, near, ridge = links
    start, items, recency, habit = histories
    repeats, eligible, banned_start, banned = rules
    n_items, most = len(eligible), max(searches[0].by_links, searches[1].by_links)
    sums, touched = np.zeros((n_items, 4), np.float32), np.empty(n_items + 1, np.uint32)
    # Each holds a user's number plus 1, or a place plus 1, so that none has to be cleared.
    taken, barred = np.zeros(n_items, np.int32), np.zeros(n_items, np.int32)
    owned = np.zeros(n_items, np.int64)
    scores, best, end = np.empty(most, np.float32), np.empty(2 * most, np.int32), 0
    for user in range(len(start) - 1):
        first, mark, n_touched = start[user], user + 1, np.uint64(0)
        for k in range(first, start[user + 1]):
            item, weight = items[k], recency[k]
            owned[item] = k + 1
            for at in range(link_start[item], link_start[item + 1]):
                other = linked[at]
                touched[n_touched] = other
                n_touched += np.uint64(sums[other, NEAR] == 0)
                sums[other, NEAR] += near[at]
                sums[other, RIDGE] += ridge[at]
                sums[other, RECENT] += near[at] * weight
        for item in banned[banned_start[user] : banned_start[user + 1]]:
            barred[item] = mark

        for turn in range(2):
            (by_links, by_chart, charts), free = searches[turn], turn == 0
            if not by_links:
                continue
            best[:] = -1
            heap, held = scores[:by_links], best[:by_links]
            heap[:] = 0
            for other in touched[:n_touched]:
                if sums[other, RIDGE] > heap[0] and (repeats or owned[other] <= first):
                    allowed = eligible[other] and barred[other] != mark
                    if free or allowed:
                        replace_worst(heap, held, sums[other, RIDGE], np.int32(other))
            heap[:], held = 0, best[by_links : 2 * by_links]
            for k in range(first, start[user + 1] if repeats else first):
                item = items[k]
                if habit[k] > heap[0] and (free or (eligible[item] and barred[item] != mark)):
                    replace_worst(heap, held, habit[k], item)

            for source in range(len(charts) + 1):
                nominees, wanted = (charts[source - 1], by_chart) if source else (best, len(best))
                for item in nominees:
                    if item < 0 or (owned[item] > first and not repeats):
                        continue
                    allowed = eligible[item] and barred[item] != mark
                    if not (free or allowed):
                        continue
                    if taken[item] != mark:
                        taken[item], out.items[end] = mark, item
                        for lane in range(3):
                            out.linked[lane, end] = sums[item, lane]
                        out.own[end] = owned[item] - 1 if owned[item] > first else -1
                        out.flags[end] = USUAL * free + ALLOWED * allowed
                        end += 1
                    if not (wanted := wanted - 1):
                        break
        out.start[user + 1] = end
        for other in touched[:n_touched]:
            sums[other, NEAR] = sums[other, RIDGE] = sums[other, RECENT] = 0
