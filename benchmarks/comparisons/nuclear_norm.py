"""Completion by minimising the nuclear norm: inexact ALM, SVT and proximal gradient."""

import numpy as np
from numpy.linalg import norm
from scipy.linalg import eigh

from benchmarks.comparisons.problem import Problem

TOLERANCE = 1e-4


def inexact_alm(x: np.ndarray, rank: int, seed: int = 0) -> np.ndarray:
    """Complete a matrix by the inexact augmented Lagrange multiplier method of Lin, Chen and Ma.

    The penalty starts at 1 / (largest singular value) and grows by a fifth each iteration, until
    the observed entries are matched to 1e-4. Faster growth freezes the iterates short of the
    least nuclear norm when most entries are missing.

    Parameters
    ----------
    x : ndarray
        NaN where missing.
    rank, seed : int
        Not used.
    """
    problem = Problem.of(x)
    data, observed = problem.data, problem.observed
    threshold = _spectral_norm(data)
    estimate, multiplier = np.zeros_like(data), np.zeros_like(data)
    residual = data
    while norm(residual) > TOLERANCE * norm(data):
        estimate = shrink(np.where(observed, data + threshold * multiplier, estimate), threshold)
        residual = observed * (data - estimate)
        multiplier += residual / threshold
        threshold /= 1.2
    return problem.restore(estimate)


def svt(x: np.ndarray, rank: int, seed: int = 0) -> np.ndarray:
    """Complete a matrix by the singular value thresholding of Cai, Candes and Shen.

    Their settings: a threshold of 5 sqrt(mn), a step of 1.2 / density, the kicked start and a
    tolerance of 1e-4; here with at most 250 iterations. That step diverges on unevenly observed
    data such as ratings, so it is halved whenever the dual objective would fall.

    Parameters
    ----------
    x : ndarray
        NaN where missing.
    rank, seed : int
        Not used.
    """
    problem = Problem.of(x)
    data, observed = problem.data.astype(np.float32), problem.observed
    threshold, step = 5 * data.size**0.5, 1.2 / float(observed.mean())
    dual = data * (threshold / (_spectral_norm(data) or 1.0))
    estimate, residual, value = np.zeros_like(data), data, float(np.vdot(dual, data))
    for _ in range(250):
        if norm(residual) <= TOLERANCE * norm(data):
            break
        trial = dual + step * residual
        shrunk = shrink(trial, threshold)
        trial_value = float(np.sum(trial * data - shrunk**2 / 2, dtype=np.float64))
        if trial_value < value * (1 - 1e-6):  # The slack is for rounding.
            step /= 2
            continue
        dual, estimate, value = trial, shrunk, trial_value
        residual = observed * (data - estimate)
    return problem.restore(estimate)


def proximal_gradient(x: np.ndarray, rank: int, seed: int = 0) -> np.ndarray:
    """Complete a matrix by least squares with a nuclear-norm penalty, as TFOCS can.

    Accelerated proximal gradient with continuation, after Toh and Yun. The penalty's weight falls
    from the largest singular value by 0.6 at a time, to 1e-3 of it at the least, for as long as
    that helps on a held-out tenth of the observed entries. The last fit uses them all.

    Parameters
    ----------
    x : ndarray
        NaN where missing.
    rank : int
        Not used.
    seed : int
        Chooses the held-out entries.
    """
    problem = Problem.of(x)
    data, observed = problem.data.astype(np.float32), problem.observed
    held = observed & (np.random.default_rng(seed).random(data.shape) < 0.1)
    weight, estimate = _spectral_norm(data), np.zeros_like(data)
    for _ in range(13):
        trial = _accelerate(data, observed & ~held, 0.6 * weight, estimate)
        if norm((data - trial)[held]) > norm((data - estimate)[held]):
            break
        weight, estimate = 0.6 * weight, trial
    return problem.restore(_accelerate(data, observed, weight, estimate))


def shrink(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Lower each singular value by `threshold`, or to zero, through the smaller Gram matrix."""
    if matrix.shape[0] < matrix.shape[1]:
        return shrink(matrix.T, threshold).T
    squares, vectors = eigh(matrix.T @ matrix, driver="evd", check_finite=False)
    kept = squares > threshold**2
    vectors = vectors[:, kept]
    return (matrix @ vectors * (1 - threshold / np.sqrt(squares[kept]))) @ vectors.T


def _accelerate(
    data: np.ndarray, observed: np.ndarray, weight: float, estimate: np.ndarray
) -> np.ndarray:
    ahead = estimate
    for k in range(25):
        previous, estimate = estimate, shrink(np.where(observed, data, ahead), weight)
        if norm(estimate - previous) <= TOLERANCE * norm(estimate):
            break
        ahead = estimate + k / (k + 3) * (estimate - previous)
    return estimate


def _spectral_norm(matrix: np.ndarray) -> float:
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    return float(np.sqrt(np.linalg.eigvalsh(tall.T @ tall)[-1]))
