"""Algorithms 1 and 2 of the paper, line by line, with every matrix formed.

The paper leaves line 9 undefined. Here it is a Gaussian filter from the second iteration on, and
with it the stopping rule looks at the size of the change. See docs/paper.md.
"""

from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter


class Iterate(NamedTuple):
    M: np.ndarray
    """M(k + 1), standardised."""
    error: float
    """The squared error on the observed entries, divided by their number."""
    alpha: float
    """As line 16 of Algorithm 2 leaves it."""


def moments(raw):
    columns = np.ma.masked_invalid(raw)
    return columns.mean(axis=0).filled(np.nanmean(raw)), columns.std(axis=0).filled(0)


def standardise(raw):
    """Eq. 12."""
    mean, deviation = moments(raw)
    return (raw - mean) / (deviation + 1e-12)


def restore(M, raw):
    mean, deviation = moments(raw)
    return M * deviation + mean


def iterates(X, rank, fill=0.0, smoothing=(0, 0), threshold=None):
    """Yield the iterations of Algorithm 1, or with a threshold those of Algorithm 2, for ever."""
    omega = ~np.isnan(X)
    M = np.where(omega, X, fill)  # line 1
    W = [np.diag(column.astype(float)) for column in omega.T]  # lines 2-5
    x = np.nan_to_num(X).T
    V = np.linalg.eigh(M.T @ M)[1][:, ::-1]  # line 6
    U = V[:, :rank].T  # line 7
    P, alpha = M @ U.T, 1.0
    for k in count(1):  # line 8
        if alpha and k > 1:
            M = gaussian_filter(M, smoothing)  # line 9
        M = np.where(omega, (1 - alpha) * (P @ U) + alpha * X, M)  # line 10
        P = M @ U.T  # line 11
        U = np.column_stack(  # lines 12-14
            [
                np.linalg.pinv(P.T @ W[j] @ P, rcond=1e-11) @ P.T @ W[j] @ x[j]
                for j in range(X.shape[1])
            ]
        )
        M = P @ U  # line 15
        error = np.mean((X - M)[omega] ** 2)
        if threshold is not None:
            alpha = 0.0 if np.sqrt(error) <= threshold else 1.0  # line 16 of Algorithm 2
        yield Iterate(M, error, alpha)


def run(X, rank, tol, max_iter=200, smoothing=(0, 0), **options):
    """Return the iterations up to the stopping rule: line 16 of Algorithm 1, 17 of Algorithm 2."""
    done = []
    for iterate in islice(iterates(X, rank, smoothing=smoothing, **options), max_iter):
        done.append(iterate)
        gain = done[-2].error - iterate.error if len(done) > 1 else np.inf
        if (abs(gain) if any(smoothing) else gain) <= tol:
            break
    return done
