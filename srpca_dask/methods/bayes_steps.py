"""What the workers do for the Bayesian method: solve a shard's users, or a range of items."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srpca_dask.engine.passes import Sums
from srpca_dask.kernels.lines import Tile
from srpca_dask.kernels.moments import Table, add_moments, sums_width
from srpca_dask.kernels.posterior import Solver
from srpca_dask.kernels.simd import aligned, aligned_copy
from srpca_dask.methods.census import Scale
from srpca_dask.methods.fitted import Fitted
from srpca_dask.methods.pattern import project
from srpca_dask.methods.priors import Prior, feature_gram, make_features


class Fixed(NamedTuple):
    """What stays fixed while one side is solved."""

    prior: Prior
    """That side's."""
    noise: float
    turn: np.ndarray
    """The change of basis that the items are owed."""
    scale: Scale

    @property
    def rank(self) -> int:
        return len(self.turn) - 1

    def solver(self) -> Solver:
        return Solver(self.prior.weights, self.prior.covariance, self.noise)


def user_features(tiles: Sequence[Tile], basis: list[np.ndarray]) -> list[np.ndarray]:
    table = aligned_copy(basis)
    return [make_features(tile.counts, project(tile, table)) for tile in tiles]


def user_gram(tiles: list[Tile], features: list[np.ndarray]) -> np.ndarray:
    return np.sum([feature_gram(own) for own in features], axis=0)


def sweep(
    tiles: list[Tile], items: list[np.ndarray], features: list[np.ndarray], fixed: Fixed
) -> Sums:
    """Solve a shard's users, and return what they add to each item's normal equation."""
    table, solver = Table.of(items, fixed.turn), fixed.solver()
    sums = aligned(len(table.factors), sums_width(fixed.rank))
    for tile, users in _solved_users(tiles, features, solver, table, fixed.scale):
        lines, unit = tile.by_item, tile.standardiser(fixed.scale.mean, fixed.scale.spread)
        add_moments(lines, 0, len(lines.row), users, unit, sums, 0)
    return Sums(sums, {"users": solver.evidence()})


def solve_items(
    sums: np.ndarray, before: np.ndarray, features: np.ndarray, fixed: Fixed, stretch: float
) -> Sums:
    """Solve a range of items, and carry each mean on to ``stretch`` times its move."""
    solver, table = fixed.solver(), Table.empty(len(sums), fixed.rank)
    solver.solve_sums(sums, features, table)
    items, evidence = table.posteriors(fixed.rank), solver.evidence()

    # Few temporaries: on a worker, each costs more in page faults than in arithmetic.
    size, counts = fixed.rank + 1, sums[:, 0]
    both = aligned(len(sums), 2 * size)
    move, solved = both[:, :size], both[:, size:]
    solved[:] = items[:, 0]
    np.matmul(before[:, 0], -fixed.turn.astype(np.float32), out=move)
    move += solved
    both[counts == 0] = 0
    more = stretch - 1
    items[:, 0] += more * move
    square, mixed = np.hsplit(move.T @ both, 2)
    evidence = replace(
        evidence,
        cross=evidence.cross + more * (features.T @ move),
        second=evidence.second + (more**2 * square + more * (mixed + mixed.T)),
    )
    solved[:, -1] = 1
    both *= np.sqrt(counts)[:, None]
    moves, partners = (both.T @ both).astype(float), np.ones_like(counts) @ sums
    return Sums(items, {"items": evidence, "moves": moves, "partners": partners})


def solve_users(
    tiles: Sequence[Tile], items: list[np.ndarray], features: list[np.ndarray], fixed: Fixed
) -> np.ndarray:
    """Return the posteriors of a shard's users."""
    table, at = Table.of(items, fixed.turn), 0
    rows = np.empty((sum(tile.n_users for tile in tiles), 3, fixed.rank + 1), np.float32)
    for tile, users in _solved_users(tiles, features, fixed.solver(), table, fixed.scale):
        rows[at : (at := at + tile.n_users)] = users.posteriors(fixed.rank)[: tile.n_users]
    return rows


def finish_users(
    tiles: list[Tile],
    items: list[np.ndarray],
    features: list[np.ndarray],
    fixed: Fixed,
    nobody: np.ndarray,
) -> Sums:
    """As ``solve_users``, with the row ``nobody`` for a user who has no ratings."""
    rows = solve_users(tiles, items, features, fixed)
    if tiles:
        rows[np.concatenate([tile.counts == 0 for tile in tiles])] = nobody
    return Sums(rows, {})


def fold_in(fitted: Fitted, tiles: Sequence[Tile], fewest: int) -> np.ndarray:
    """Solve the columns of users whom the fit has not seen.

    The prior was learned from users with at least ``fewest`` ratings. One with fewer counts as
    partly such a user with the same kind of items, and partly one with no ratings.
    """
    prior = fitted.users.prior
    assert fitted.pattern is not None and prior is not None
    nobody = fitted.users.posterior[-1:][0, 0]
    basis, means = aligned_copy([fitted.pattern.basis]), []
    for tile in tiles:
        counts, padded = tile.counts, np.maximum(tile.counts, fewest)
        share = (counts / padded)[:, None]
        vectors = project(tile, basis) * np.sqrt((counts + 1) / (padded + 1))[:, None] / share
        mean = share * (make_features(padded, vectors) @ prior.weights)
        means.append((mean + (1 - share) * nobody).astype(np.float32))
    same = np.eye(fitted.rank + 1)  # the means stand in for the features
    fixed = Fixed(Prior(same, prior.covariance), fitted.noise, same, fitted.scale)
    return solve_users(tiles, [fitted.items.posterior], means, fixed)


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
