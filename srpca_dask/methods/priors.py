"""The learned priors of the Bayesian method: N(f B, covariance) for each side."""

from typing import NamedTuple

import numpy as np

from srpca_dask.methods.bases import fixed_signs

_RIDGE = 50.0
_FIRST_VARIANCE = 0.2
_CONSTANT = 1e-3  # a feature that varies by less than this share of its size says nothing


class Prior(NamedTuple):
    weights: np.ndarray
    """Features x (rank + 1): B."""
    covariance: np.ndarray

    @classmethod
    def first(cls, n_features: int, rank: int) -> "Prior":
        return cls(np.zeros((n_features, rank + 1)), _FIRST_VARIANCE * np.eye(rank + 1))

    def turned(self, turn: np.ndarray) -> "Prior":
        return Prior(self.weights @ turn, turn.T @ self.covariance @ turn)

    def unrated(self, gram: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the posterior of a row with no ratings: that of a typical one of the least rated.

        Its own features, all zero, may lie far from any that the regression has seen.
        """
        trend = regress(gram[:2, :2], gram[:2] @ self.weights)
        weights = self.weights.copy()
        weights[:2] -= trend
        covariance = self.covariance + weights.T @ gram @ weights / gram[0, 0]
        mean = trend[0] + trend[1] * np.log1p(counts[counts > 0].min())
        return np.array([mean, np.diag(covariance), covariance[-1]])


def make_features(counts: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return a 1, log(1 + count) and the damped who-rated-what vectors for each row."""
    features = np.empty((len(counts), 2 + vectors.shape[1]), np.float32)
    features[:, 0], features[:, 1] = 1, np.log1p(counts)
    np.divide(vectors, np.sqrt(counts + 5).astype(np.float32)[:, None], out=features[:, 2:])
    return features


def feature_gram(features: np.ndarray) -> np.ndarray:
    rated = features[features[:, 1] > 0].astype(np.float64)
    return rated.T @ rated


def regress(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Ridge regression as if the features were standardised, with the intercept free."""
    count = gram[0, 0]
    square = np.diag(gram) / count
    variance = square - (gram[0] / count) ** 2
    used = np.flatnonzero(variance > _CONSTANT**2 * square)
    used, penalty = np.r_[0, used], np.r_[0, _RIDGE * variance[used]]
    weights = np.zeros(cross.shape)
    weights[used] = np.linalg.solve(gram[np.ix_(used, used)] + np.diag(penalty), cross[used])
    return weights


def learn_prior(gram: np.ndarray, cross: np.ndarray, second: np.ndarray) -> Prior:
    """Regress the means on the features; what is left, plus the mean C, is the covariance."""
    weights = regress(gram, cross)
    left = second - weights.T @ cross - cross.T @ weights + weights.T @ gram @ weights
    # One imaginary row at the first variance keeps the covariance of a few rows invertible.
    left += _FIRST_VARIANCE * np.eye(len(left))
    return Prior(weights, (left + left.T) / 2 / (gram[0, 0] + 1))


def diagonalising_turn(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Return T such that T'(users)T and inv(T)(items)inv(T)' are one diagonal matrix.

    The arguments are the sides' summed posterior covariances. Predictions do not depend on the
    basis, and in this one the off-diagonal covariances, which are dropped, cancel on average.
    """
    root = np.linalg.cholesky(users[:-1, :-1])
    values, vectors = np.linalg.eigh(root.T @ items[:-1, :-1] @ root)
    turn = np.eye(len(users))
    turn[:-1, :-1] = fixed_signs(np.linalg.solve(root.T, vectors[:, ::-1]) * values[::-1] ** 0.25)
    return turn
