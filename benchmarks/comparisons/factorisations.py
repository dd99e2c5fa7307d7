"""Completion by fitting two factors: alternating least squares and variational Bayes."""

import numpy as np
from numpy.linalg import norm

from benchmarks.comparisons.problem import Problem

TOLERANCE = 1e-4


def als(x: np.ndarray, rank: int, seed: int = 0) -> np.ndarray:
    """Complete a matrix by alternating least squares with no regularisation.

    From the SVD, as Jain, Netrapalli and Sanghavi advise, until the observed error falls by less
    than 1e-4 of itself, for at most 50 iterations. A row or column with too few entries takes the
    solution of least norm.

    Parameters
    ----------
    x : ndarray
        NaN where missing.
    rank : int
        The number of factors.
    seed : int
        Not used.
    """
    problem = Problem.of(x)
    data, mask = problem.data, problem.observed.astype(np.float64)
    right = _svd_start(data, rank)
    error = np.inf
    for _ in range(50):
        left = _least_squares(data, mask, right)
        right = _least_squares(data.T, mask.T, left)
        previous, error = error, float(norm(mask * (data - left @ right.T)))
        if previous - error <= TOLERANCE * error:
            break
    return problem.restore(left @ right.T)


def vblr(x: np.ndarray, rank: int, seed: int = 0) -> np.ndarray:
    """Complete a matrix by the variational Bayesian low-rank method of Babacan et al.

    Each pair of factor columns shares a learned precision, and is dropped once that grows vast.
    The noise is learned too, and all hyperpriors are flat. It starts from the SVD, and stops when
    the estimate moves by less than 1e-4 of itself, or after 50 iterations.

    Parameters
    ----------
    x : ndarray
        NaN where missing.
    rank : int
        The most factors that it may use.
    seed : int
        Not used.
    """
    problem = Problem.of(x)
    data, mask = problem.data, problem.observed.astype(np.float64)
    estimate = np.zeros_like(data)
    if not data.any():
        return problem.restore(estimate)
    right = _svd_start(data, rank)
    right_moments = _outer(right)
    precisions, noise = np.ones(right.shape[1]), 0.1
    for _ in range(50):
        grams = _sum_over(mask, right_moments)
        left, left_moments = _posterior(grams, data @ right, precisions, noise)
        grams = _sum_over(mask.T, left_moments)
        right, right_moments = _posterior(grams, data.T @ left, precisions, noise)
        previous, estimate = estimate, left @ right.T
        if norm(estimate - previous) <= TOLERANCE * norm(estimate):
            break
        squared_error = np.vdot(data, data - 2 * estimate) + np.vdot(grams, right_moments)
        noise = max(squared_error / mask.sum(), 1e-10)
        energies = np.einsum("ikk->k", left_moments) + np.einsum("jkk->k", right_moments)
        precisions = sum(data.shape) / energies
        strengths = norm(left, axis=0) * norm(right, axis=0)
        kept = strengths >= 1e-6 * strengths.max()
        right, precisions = right[:, kept], precisions[kept]
        right_moments = right_moments[:, kept][:, :, kept]
    return problem.restore(estimate)


def _svd_start(data: np.ndarray, rank: int) -> np.ndarray:
    _, values, rows = np.linalg.svd(data, full_matrices=False)
    return rows[:rank].T * np.sqrt(values[:rank])


def _outer(factor: np.ndarray) -> np.ndarray:
    return factor[:, :, None] * factor[:, None, :]


def _sum_over(mask: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Add up, for each row of the mask, the matrices of its observed columns."""
    return np.tensordot(mask, moments, axes=1)


def _least_squares(data: np.ndarray, mask: np.ndarray, factor: np.ndarray) -> np.ndarray:
    # A vanishing ridge picks the solution of least norm, at a fraction of a pseudo-inverse's cost.
    ridge = 1e-10 * (np.mean(factor**2) or 1.0) * len(factor)
    grams = _sum_over(mask, _outer(factor)) + ridge * np.eye(factor.shape[1])
    return np.linalg.solve(grams, (data @ factor)[:, :, None])[:, :, 0]


def _posterior(
    grams: np.ndarray, targets: np.ndarray, precisions: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the second moment of each row of a factor."""
    covariances = np.linalg.inv(grams / noise + np.diag(precisions))
    means = np.einsum("ikl,il->ik", covariances, targets) / noise
    return means, covariances + _outer(means)
