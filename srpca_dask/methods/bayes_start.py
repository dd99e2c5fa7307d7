"""Where the Bayesian method starts: from the ratings alone, or from an earlier fit."""

from typing import NamedTuple

import numpy as np

from srpca_dask.engine.passes import Passes, Sums
from srpca_dask.kernels.lines import Tile
from srpca_dask.kernels.products import DAMPING, add_weighted_rows
from srpca_dask.kernels.simd import aligned, aligned_copy, padded
from srpca_dask.methods.bases import orthonormal
from srpca_dask.methods.census import Census, Scale
from srpca_dask.methods.fitted import Fitted
from srpca_dask.methods.pattern import Pattern
from srpca_dask.methods.priors import Prior, feature_gram, regress

_POWER_PASSES = 2
_FACTOR_SIZE = 0.3
_FIRST_NOISE = 0.5


class Start(NamedTuple):
    items: np.ndarray
    user_prior: Prior
    item_prior: Prior
    noise: float


def cold_start(passes: Passes, census: Census, features: np.ndarray, rank: int, seed: int) -> Start:
    """Take damped means for the biases, and power iterations on what they leave for P."""
    counts, scale = census.item_counts, census.scale
    bias = (census.item_totals - scale.mean * counts) / scale.spread / (counts + DAMPING)
    sent_bias = passes.spread(bias.astype(np.float32))
    # Undamped, the leading vectors would be those of the few busiest users and items.
    damping = ((counts + DAMPING) ** -0.25)[:, None]
    P = np.zeros((len(counts), padded(rank)))
    P[:, :rank] = census.noise_for_items(rank, seed + 1)
    for _ in range(_POWER_PASSES):
        sent = passes.spread((orthonormal(P) * damping).astype(np.float32))
        P = passes.reduce(_multiply, sent, sent_bias, scale).rows * damping
    P = orthonormal(P) * damping
    items = np.zeros((len(counts), 3, rank + 1), np.float32)
    size = np.sqrt(counts @ (P * P).sum(axis=1) / counts.sum() / rank)
    items[:, 0, :rank] = P[:, :rank] * _FACTOR_SIZE / (size or 1)
    items[:, 0, rank] = bias
    prior = Prior.first(features.shape[1], rank)
    return Start(items, prior, prior, _FIRST_NOISE)


def _multiply(tiles: list[Tile], P: list[np.ndarray], bias: list[np.ndarray], scale: Scale) -> Sums:
    """Return R R'P, where R is what the item and user biases leave of the ratings."""
    table, item_bias = aligned_copy(P), np.concatenate(bias)
    image = aligned(*table.shape)
    for tile in tiles:
        unit = tile.standardiser(scale.mean, scale.spread)
        U, user_bias = aligned(tile.n_users, table.shape[1]), np.zeros(tile.n_users, np.float32)
        add_weighted_rows(tile.by_user, table, unit, item_bias, user_bias, True, U)
        U *= ((tile.counts + DAMPING) ** -0.5).astype(np.float32)[:, None]
        add_weighted_rows(tile.by_item, U, unit, user_bias, item_bias, False, image)
    return Sums(image, {})


def warm_start(earlier: Fitted, census: Census, pattern: Pattern, features: np.ndarray) -> Start:
    """Carry over a fit whose items are already in this one's order."""
    assert earlier.users.prior and earlier.items.prior and earlier.pattern
    ratio = earlier.scale.spread / census.scale.spread
    rescale = np.diag([*[np.sqrt(ratio)] * earlier.rank, ratio])
    sizes = np.diag(rescale).astype(np.float32)
    items = earlier.items.posterior[:-1] * [sizes, sizes**2, sizes * sizes[-1]]
    items[:, 0, -1] += (earlier.scale.mean - census.scale.mean) / census.scale.spread

    # The features are new, so both regressions are restated in terms of them.
    both = (earlier.items.counts > 0) & (census.item_counts > 0)
    weights = regress(feature_gram(features[both]), features[both].T @ items[both, 0])
    item_prior = earlier.items.prior.turned(rescale)._replace(weights=weights)
    items[~both, 0] = features[~both] @ weights
    user_prior = earlier.users.prior.turned(rescale)
    weight = np.sqrt(census.item_counts)[:, None]
    effect = earlier.pattern.basis @ user_prior.weights[2:]
    user_prior.weights[2:] = np.linalg.lstsq(pattern.basis * weight, effect * weight)[0]
    return Start(items, user_prior, item_prior, earlier.noise * ratio**2)
