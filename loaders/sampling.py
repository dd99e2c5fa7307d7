"""Who rated what in synthetic ratings: each user draws items by popularity, and skips repeats."""

import numpy as np

_ACTIVITY_SPREAD = 1.1
_POPULARITY_POWER, _POPULAR_HEAD = 1.25, 1 / 300
_MOSTLY_REPEATS = 0.75
_RACE_CELLS = 2**21


def item_popularity(n_items: int) -> np.ndarray:
    """Return each item's chance of being drawn, falling from the first."""
    weights = (np.arange(n_items) + _POPULAR_HEAD * n_items) ** -_POPULARITY_POWER
    return weights / weights.sum()


def ratings_per_user(
    random: np.random.Generator, n_users: int, popularity: np.ndarray, total: int
) -> np.ndarray:
    """Return how many distinct items each user draws. The counts add up to ``total``."""
    n_items = len(popularity)
    # The share of draws that are not repeats, tabulated against the log of their number.
    grid = np.linspace(np.log(0.01), np.log(50 / popularity.min()), 80)
    fresh = np.log([-np.expm1(-n * popularity).sum() / n for n in np.exp(grid)])
    activity = np.sort(random.normal(0, _ACTIVITY_SPREAD, n_users))  # sorted, to interpolate fast

    def distinct(level: float) -> np.ndarray:
        draws = activity + level
        return np.minimum(np.exp(draws + np.interp(draws, grid, fresh)), n_items)

    low, high = -40.0, grid[-1] - activity[0]
    expected = distinct(low)
    while total - expected.sum() > 0.5 and high - low > 1e-13:
        middle = (low + high) / 2
        trial = distinct(middle)
        if trial.sum() <= total:
            low, expected = middle, trial
        else:
            high = middle
    counts = expected.astype(np.int32)
    claim = np.where(counts < n_items, expected - counts - random.random(n_users), -np.inf)
    counts[np.argsort(-claim)[: total - counts.sum()]] += 1
    return random.permutation(counts)


def choose_items(
    random: np.random.Generator, counts: np.ndarray, popularity: np.ndarray
) -> np.ndarray:
    """Return ``counts[u]`` distinct items for each user ``u`` in turn, each user's sorted."""
    # Drawing until enough differ is quick, unless a user may already hold most of the chance.
    held = np.cumsum(np.sort(popularity)[::-1])
    avid = counts > 1 + np.searchsorted(held, _MOSTLY_REPEATS)
    pairs = [
        *_by_race(random, np.flatnonzero(avid), counts, popularity),
        *_by_redrawing(random, np.where(avid, 0, counts), popularity),
    ]
    return (np.sort(np.concatenate(pairs)) % len(popularity)).astype(np.int32)


def _by_redrawing(
    random: np.random.Generator, counts: np.ndarray, popularity: np.ndarray
) -> list[np.ndarray]:
    """Return pairs as ``user * n_items + item``. A round redraws the repeats of the last."""
    n_items = len(popularity)
    bounds = np.cumsum(popularity)[:-1]
    wanting = np.repeat(np.arange(len(counts)), counts)
    found: list[np.ndarray] = []
    while len(wanting):
        # Searching for sorted values is several times faster, even with the shuffle.
        items = np.searchsorted(bounds, np.sort(random.random(len(wanting))))
        pairs = np.sort(wanting * n_items + random.permutation(items))
        repeat = np.r_[False, pairs[1:] == pairs[:-1]]
        for earlier in found:
            repeat |= earlier.take(np.searchsorted(earlier, pairs), mode="clip") == pairs
        if not repeat.all():
            found.append(pairs[~repeat])
        wanting = pairs[repeat] // n_items
    return found or [wanting]


def _by_race(
    random: np.random.Generator, users: np.ndarray, counts: np.ndarray, popularity: np.ndarray
) -> list[np.ndarray]:
    """The same distribution: the items whose first draws come soonest, in exponential time."""
    n_items = len(popularity)
    found = []
    step = max(1, _RACE_CELLS // n_items)
    for at in range(0, len(users), step):
        some = users[at : at + step, None]
        order = np.argsort(random.standard_exponential((len(some), n_items)) / popularity)
        found.append((some * n_items + order)[np.arange(n_items) < counts[some]])
    return found
