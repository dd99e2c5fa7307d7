"""The Bayesian method. It is this project's extension, and is not in the paper.

It keeps the paper's loop, gives eq. 18 a learned Gaussian prior, and updates the items in the
same way as the users. docs/algorithm.md has the model.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from srpca_dask.engine.loop import Record, State
from srpca_dask.engine.passes import Passes, PerShard, Sums
from srpca_dask.kernels.lines import Tile
from srpca_dask.kernels.moments import Table, add_moments, layout, sums_width
from srpca_dask.kernels.posterior import Solver
from srpca_dask.kernels.simd import aligned, aligned_copy
from srpca_dask.methods.bayes_start import cold_start, warm_start
from srpca_dask.methods.census import Census, Scale
from srpca_dask.methods.fitted import Fitted, Side
from srpca_dask.methods.pattern import Pattern, project
from srpca_dask.methods.priors import (
    Prior,
    diagonalising_turn,
    feature_gram,
    learn_prior,
    make_features,
)

_SMALLEST_NOISE = 1e-5
_STRETCH = 1.5  # over-relaxation of the item step, which saves about a quarter of the iterations


class Bayes:
    def __init__(
        self,
        passes: Passes,
        census: Census,
        pattern: Pattern,
        rank: int,
        tol: float,
        seed: int,
        earlier: Fitted | None,
    ) -> None:
        self.passes, self.census, self.pattern = passes, census, pattern
        self.rank, self.tol, self.seed, self.earlier = rank, tol, seed, earlier
        self.item_features = make_features(census.item_counts, pattern.basis)
        self.item_gram = feature_gram(self.item_features)
        self.spread_features = passes.spread(self.item_features)
        self.user_features = PerShard(_user_features, (passes.spread(pattern.basis),))
        self.user_gram: Any = sum(passes.map(_user_gram, self.user_features))

    def start(self) -> State:
        if self.earlier is None:
            start = cold_start(self.passes, self.census, self.item_features, self.rank, self.seed)
        else:
            start = warm_start(self.earlier, self.census, self.pattern, self.item_features)
        return _state(self.passes.spread(start.items), np.eye(self.rank + 1), *start[1:])

    def step(self, state: State, done: int) -> tuple[State, Record]:
        """Solve the users and then the items, and learn the priors and the noise."""
        user_prior, item_prior, noise = _settings(state)
        shared = state["items"], state["turn"], noise
        stretch = _STRETCH if done else 1.0
        items, totals = self.passes.reduce_then(
            (_sweep, self.user_features, user_prior, self.census.scale, *shared),
            (_solve_items, self.spread_features, item_prior, stretch, *shared),
        )
        of_users = {name: totals[f"user_{name}"] for name in ("cross", "second", "weighted")}
        error = max(totals["error"] + of_users["weighted"][-1, -1], 0) / self.census.n_ratings
        change = fitted_change(totals["moves"], totals["partners"], self.item_gram[0, 0])
        user_prior = learn_prior(self.user_gram, of_users["cross"], of_users["second"])
        item_prior = learn_prior(self.item_gram, totals["cross"], totals["second"])
        noise = max(error, _SMALLEST_NOISE)
        turn = diagonalising_turn(of_users["weighted"], totals["weighted"])
        opposite = np.linalg.inv(turn).T
        state = _state(items, opposite, user_prior.turned(turn), item_prior.turned(opposite), noise)
        return state, {"error": error, "change": change}

    def converged(self, history: Sequence[Record]) -> bool:
        """The error turns round while the priors move, so the fit must have come to rest too."""
        if len(history) < 2:
            return False
        before, last = history[-2:]
        size = max(last["error"], _SMALLEST_NOISE)
        level = abs(last["error"] - before["error"]) < np.sqrt(self.tol) * size
        return bool(level and last["change"] < self.tol * size)

    def finish(self, state: State) -> Fitted:
        user_prior, item_prior, noise = _settings(state)
        shared = state["items"], state["turn"], noise
        shards = self.passes.map(
            _solve_shard, self.user_features, user_prior, self.census.scale, *shared
        )
        posteriors, counts = zip(*(tile for shard in shards for tile in shard), strict=True)
        items = Table.of([self.passes.collect(state["items"])], state["turn"]).posteriors(self.rank)
        return Fitted(
            scale=self.census.scale,
            noise=noise,
            users=_side(posteriors, np.concatenate(counts), user_prior, self.user_gram),
            items=_side([items], self.census.item_counts, item_prior, self.item_gram),
            pattern=self.pattern,
        )


def fold_in(fitted: Fitted, tiles: Sequence[Tile], fewest: int) -> list[np.ndarray]:
    """Solve the columns of users whom the fit has not seen.

    The prior was learned from users with at least ``fewest`` ratings. One with fewer counts as
    partly such a user with the same kind of items, and partly one with no ratings.
    """
    prior = fitted.users.prior
    assert fitted.pattern is not None and prior is not None
    basis, means = aligned_copy([fitted.pattern.basis]), []
    for tile in tiles:
        counts, padded = tile.counts, np.maximum(tile.counts, fewest)
        share = (counts / padded)[:, None]
        vectors = project(tile, basis) * np.sqrt((counts + 1) / (padded + 1))[:, None] / share
        mean = share * (make_features(padded, vectors) @ prior.weights)
        means.append((mean + (1 - share) * fitted.users.posterior[-1, 0]).astype(np.float32))
    same = np.eye(fitted.rank + 1)
    given = prior._replace(weights=same), fitted.scale, [fitted.items.posterior], same, fitted.noise
    return [posterior for posterior, _ in _solve_shard(list(tiles), means, *given)]


def _state(items: Any, turn: np.ndarray, users: Prior, of_items: Prior, noise: float) -> State:
    """``turn`` is a change of basis that the priors have had and the items are still owed."""
    priors = {"user_prior": np.vstack(users), "item_prior": np.vstack(of_items)}
    return {"items": items, "turn": turn, "noise": np.array(noise), **priors}


def _settings(state: State) -> tuple[Prior, Prior, float]:
    size = len(state["turn"])
    users, items = (Prior(*np.split(state[key], [-size])) for key in ("user_prior", "item_prior"))
    return users, items, float(state["noise"])


def _side(parts: Sequence[np.ndarray], counts: np.ndarray, prior: Prior, gram: np.ndarray) -> Side:
    posterior = np.concatenate([*parts, [prior.unrated(gram, counts)]], dtype=np.float32)
    posterior[np.flatnonzero(counts == 0)] = posterior[-1]
    return Side(posterior, counts, prior)


def _user_features(tiles: Sequence[Tile], basis: list[np.ndarray]) -> list[np.ndarray]:
    table = aligned_copy(basis)
    return [make_features(tile.counts, project(tile, table)) for tile in tiles]


def _user_gram(tiles: list[Tile], features: list[np.ndarray]) -> Any:
    return sum(map(feature_gram, features))


def _solved_users(
    tiles: Sequence[Tile], features: list[np.ndarray], solver: Solver, items: Table, scale: Scale
) -> Iterator[tuple[Tile, Table]]:
    """Yield each tile with its users' posteriors, in the first rows of a table that is reused."""
    most = max((tile.n_users for tile in tiles), default=0)
    users = Table.empty(most, items.factors.shape[2])
    for tile, own in zip(tiles, features, strict=True):
        unit = tile.standardiser(scale.mean, scale.spread)
        solver.solve_lines(tile.by_user, items, unit, own, users)
        yield tile, users


def _sweep(
    tiles: list[Tile],
    features: list[np.ndarray],
    prior: Prior,
    scale: Scale,
    items: list[np.ndarray],
    turn: np.ndarray,
    noise: float,
) -> Sums:
    """Solve a shard's users, and return what they add to each item's normal equation."""
    table, solver = Table.of(items, turn), Solver(*prior, noise)
    sums = aligned(len(table.factors), sums_width(len(turn) - 1))
    for tile, users in _solved_users(tiles, features, solver, table, scale):
        lines, unit = tile.by_item, tile.standardiser(scale.mean, scale.spread)
        add_moments(lines, 0, len(lines.row), users, unit, sums, 0)
    return Sums(sums, {f"user_{name}": value for name, value in solver.evidence().items()})


def _solve_items(
    sums: np.ndarray,
    features: np.ndarray,
    prior: Prior,
    stretch: float,
    before: np.ndarray,
    turn: np.ndarray,
    noise: float,
) -> Sums:
    rank, solver = len(turn) - 1, Solver(*prior, noise)
    table = Table.empty(len(sums), rank)
    solver.solve_sums(sums, features, table)
    items, totals = table.posteriors(rank), solver.evidence()

    # Few temporaries: on a worker, each costs more in page faults than in arithmetic.
    size, counts = rank + 1, sums[:, 0]
    both = aligned(len(sums), 2 * size)
    move, solved = both[:, :size], both[:, size:]
    solved[:] = items[:, 0]
    np.matmul(before[:, 0], -turn.astype(np.float32), out=move)
    move += solved
    both[counts == 0] = 0
    more = stretch - 1
    items[:, 0] += more * move
    square, mixed = np.hsplit(move.T @ both, 2)
    totals["cross"] += more * (features.T @ move)
    totals["second"] += more**2 * square + more * (mixed + mixed.T)
    solved[:, -1] = 1
    both *= np.sqrt(counts)[:, None]
    moves = {"moves": (both.T @ both).astype(float), "partners": np.ones_like(counts) @ sums}
    return Sums(items, totals | moves)


def fitted_change(moves: np.ndarray, partners: np.ndarray, n_items: float) -> float:
    """Estimate the mean squared change of the fitted ratings from the items' move.

    The part of the move that is a linear map of the factors is left out: the users undo it.
    """
    size = len(moves) // 2
    users = partners[layout(size - 1)[:-1, :-1]]
    left = moves[:size, :size]
    if n_items > 2 * size:  # with fewer items, a linear map explains any move
        left = (
            left
            - moves[:size, size:] @ np.linalg.lstsq(moves[size:, size:], moves[size:, :size])[0]
        )
    return max(float((left * users).sum() / users[-1, -1] ** 2), 0.0)


def _solve_shard(
    tiles: list[Tile],
    features: list[np.ndarray],
    prior: Prior,
    scale: Scale,
    items: list[np.ndarray],
    turn: np.ndarray,
    noise: float,
) -> list[tuple[np.ndarray, np.ndarray]]:
    solved = _solved_users(tiles, features, Solver(*prior, noise), Table.of(items, turn), scale)
    return [
        (users.posteriors(len(turn) - 1)[: tile.n_users], tile.counts) for tile, users in solved
    ]
