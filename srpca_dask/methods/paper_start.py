"""Lines 1-7 of the paper's algorithms: standardise, fill, and find the first components."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import ndtri

from srpca_dask.engine.passes import Passes, Sums
from srpca_dask.kernels.lines import Tile
from srpca_dask.kernels.products import line_totals
from srpca_dask.limits import MAX_GAUSSIAN_CELLS
from srpca_dask.methods.bases import fixed_signs
from srpca_dask.methods.census import Census

_OVERSAMPLING = 10
_POWER_PASSES = 5
_FILL_CELLS = 2**22


class Standardised(NamedTuple):
    x: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


def standardise(tile: Tile) -> Standardised:
    """Eq. 12, in the limit of a small epsilon: a constant column becomes zeros."""
    counts = tile.counts
    totals, deviations = line_totals(tile.by_user, tile.low, tile.step)
    mean, deviation = totals / np.maximum(counts, 1), np.sqrt(deviations / np.maximum(counts, 1))
    inverse = np.divide(1, deviation, out=np.zeros(len(counts)), where=deviation > 0)
    x = (tile.values(tile.by_user) - np.repeat(mean, counts)) * np.repeat(inverse, counts)
    return Standardised(x, mean, deviation)


def as_sparse(tile: Tile, values: np.ndarray, n_items: int) -> csc_array:
    start, item, _, _ = tile.by_user
    return csc_array((values, item[: len(values)], start), shape=(n_items, tile.n_users))


def first_components(passes: Passes, census: Census, rank: int, init: str, seed: int) -> np.ndarray:
    """Return P = M V for the leading eigenvectors V of M'M, by a randomised SVD of M."""
    if init == "gaussian" and passes.n_items * passes.n_users > MAX_GAUSSIAN_CELLS:
        raise ValueError(
            f"init='gaussian' fills all {passes.n_items * passes.n_users:,} cells, and the limit "
            f"is {MAX_GAUSSIAN_CELLS:,}. Use init='mean'."
        )
    fill_seed = seed if init == "gaussian" else None
    image = census.noise_for_items(min(rank + _OVERSAMPLING, census.largest_rank), seed + 1)
    for _ in range(_POWER_PASSES):
        Q = np.linalg.qr(image)[0]
        image = passes.reduce(_multiply, passes.spread(Q), fill_seed).rows
    # V = M'Q W / sigma, where W and sigma squared are the eigenpairs of Q'M M'Q.
    values, vectors = (part[..., ::-1][..., :rank] for part in np.linalg.eigh(Q.T @ image))
    real = values > 1e-12 * values[0]
    return fixed_signs(image @ (vectors * real / np.sqrt(np.where(real, values, 1))))


def _multiply(tiles: list[Tile], ranges: list[np.ndarray], fill_seed: int | None) -> Sums:
    """Return M M'Q."""
    Q = np.concatenate(ranges)
    image = np.zeros(Q.shape)
    for tile in tiles:
        X = as_sparse(tile, standardise(tile).x, len(Q))
        if fill_seed is None:
            image += X @ (X.T @ Q)
            continue
        step = max(1, _FILL_CELLS // len(Q))
        for at in range(0, tile.n_users, step):
            M = _filled(X[:, at : at + step], tile.first + at, fill_seed)
            image += M @ (M.T @ Q)
    return Sums(image, {})


def _filled(X: csc_array, first: int, seed: int) -> np.ndarray:
    """Eq. 13. A cell's draw depends on its place and the seed, so on no chunking."""
    bits = np.random.PCG64(seed).advance(first * X.shape[0])
    uniform = np.random.Generator(bits).random(X.shape[::-1]).T
    M = ndtri(np.maximum(uniform, 2.0**-54))
    entries = X.tocoo()
    M[entries.row, entries.col] = entries.data
    return M
