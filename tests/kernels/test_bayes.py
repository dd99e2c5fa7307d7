"""The compiled kernels against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse

from srpca_dask.engine.shards import cut_tiles
from srpca_dask.kernels.moments import Table, add_moments, sums_width
from srpca_dask.kernels.posterior import Solver
from srpca_dask.kernels.products import DAMPING, add_rows, add_weighted_rows
from srpca_dask.kernels.simd import aligned, aligned_copy
from srpca_dask.methods.prediction import _variance

MEAN, SPREAD, NOISE = 3.0, 1.25, 0.6


def make_block(rng, n_items, n_users, whole_stars):
    X = rng.integers(0, 6, (n_items, n_users)) + (0 if whole_stars else rng.random(n_users))
    seen = rng.random(X.shape) < rng.random(n_users) * min(1, 60 / n_items)
    seen[:, 1] = seen[2] = False
    block = scipy.sparse.csc_array((X[seen].astype(np.float32), np.nonzero(seen)), shape=X.shape)
    return X, seen, block


def make_posteriors(rng, rows, rank):
    posterior = np.zeros((rows, 3, rank + 1), np.float32)
    posterior[:, 0] = 0.5 * rng.normal(size=(rows, rank + 1))
    posterior[:, 1] = 0.1 + 0.1 * rng.random((rows, rank + 1))
    posterior[:, 2] = 0.02 * rng.normal(size=(rows, rank + 1)) / np.sqrt(rank)
    posterior[:, 2, -1] = posterior[:, 1, -1]
    return posterior


def covariance_of(posterior):
    covariance = np.diag(posterior[1])
    covariance[-1] = covariance[:, -1] = posterior[2]
    return covariance


def reference(Z, seen, partners, prior_means, precision):
    """Solve each column of Z, and return the means, the covariances and the expected error."""
    means, covariances, error = [], [], 0.0
    for z, rated, prior_mean in zip(Z.T, seen.T, prior_means, strict=True):
        gram, right, square = np.zeros(precision.shape), np.zeros(len(precision)), 0.0
        for i in np.flatnonzero(rated):
            a, t = np.r_[partners[i, 0, :-1], 1], z[i] - partners[i, 0, -1]
            gram += np.outer(a, a) + np.diag(np.r_[partners[i, 1, :-1], 0])
            right += a * t - np.r_[partners[i, 2, :-1], 0]
            square += t * t
        C = np.linalg.inv(gram / NOISE + precision)
        mean = C @ (right / NOISE + precision @ prior_mean)
        error += square - 2 * mean @ right + ((np.outer(mean, mean) + C) * gram).sum()
        means.append(mean)
        covariances.append(C)
    return np.array(means), np.array(covariances), error


@pytest.mark.parametrize("side", ["users", "items"])
@pytest.mark.parametrize(
    ("rank", "n_items", "whole_stars"),
    [
        (1, 40, True),
        (5, 40, False),
        (16, 300, True),
        (17, 40, True),
        (32, 40, False),
        (50, 40, True),
    ],
)
def test_a_half_step_equals_numpy(side, rank, n_items, whole_stars):
    rng = np.random.default_rng(rank)
    X, seen, block = make_block(rng, n_items, 270, whole_stars)
    (tile,) = cut_tiles(block)
    if side == "items":
        X, seen = X.T, seen.T
    partners = make_posteriors(rng, len(X), rank)
    root = rng.normal(size=(rank + 1, rank + 1))
    precision = root @ root.T / rank + 2 * np.eye(rank + 1)
    features = rng.normal(size=(X.shape[1], 3)).astype(np.float32)
    weights = 0.1 * rng.normal(size=(3, rank + 1))
    solver, out = Solver(weights, np.linalg.inv(precision), NOISE), Table.empty(X.shape[1], rank)
    table, standardiser = Table.of([partners], np.eye(rank + 1)), tile.standardiser(MEAN, SPREAD)
    if side == "users":
        solver.solve_lines(tile.by_user, table, standardiser, features, out)
    else:
        sums = aligned(n_items, sums_width(rank))
        add_moments(tile.by_item, 0, len(tile.by_item.row), table, standardiser, sums, 0)
        solver.solve_sums(sums, features, out)

    means, C, error = reference((X - MEAN) / SPREAD, seen, partners, features @ weights, precision)
    expected = np.stack([means, np.einsum("jaa->ja", C), C[:, -1]], axis=1)
    np.testing.assert_allclose(out.posteriors(rank), expected, atol=2e-4)
    counts = seen.sum(axis=0)
    rated = means * (counts > 0)[:, None]
    totals = {
        "second": rated.T @ rated + C[counts > 0].sum(axis=0),
        "weighted": np.tensordot(counts, C, 1),
        "cross": features.T @ rated,
        "error": error,
    }
    for name, total in totals.items():
        np.testing.assert_allclose(getattr(solver.evidence(), name), total, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("n_items", [50, 70_000])
def test_sparse_products_equal_numpy(n_items):
    rng = np.random.default_rng(0)
    X, seen, block = make_block(rng, n_items, 20, True)
    (tile,) = cut_tiles(block)
    table = aligned_copy([rng.normal(size=(n_items, 32)).astype(np.float32)])
    plain, weighted, own = aligned(20, 32), aligned(20, 32), np.zeros(20, np.float32)
    add_rows(tile.by_user, table, plain)
    np.testing.assert_allclose(plain, seen.T @ table, atol=1e-4)

    bias = rng.normal(size=n_items).astype(np.float32)
    add_weighted_rows(
        tile.by_user, table, tile.standardiser(MEAN, SPREAD), bias, own, True, weighted
    )
    left = ((X - MEAN) / SPREAD - bias[:, None]) * seen
    np.testing.assert_allclose(own, left.sum(axis=0) / (seen.sum(axis=0) + DAMPING), atol=1e-5)
    np.testing.assert_allclose(weighted, ((left - own) * seen).T @ table, atol=1e-3)


def test_the_predictive_variance_equals_sampling():
    rng = np.random.default_rng(0)
    posteriors = make_posteriors(rng, 2, 3)
    u, p = (rng.multivariate_normal(one[0], covariance_of(one), 400_000) for one in posteriors)
    drawn = (u[:, :-1] * p[:, :-1]).sum(axis=1) + u[:, -1] + p[:, -1]
    assert _variance(posteriors[:1], posteriors[1:])[0] == pytest.approx(drawn.var(), rel=0.01)
