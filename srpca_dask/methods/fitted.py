"""What any method has learned, by position. It knows nothing of IDs."""

from dataclasses import dataclass, replace

import numpy as np

from srpca_dask.methods.census import Scale
from srpca_dask.methods.pattern import Pattern
from srpca_dask.methods.priors import Prior

_SAMPLE = 20_000  # rows that give a covariance well enough


def log_counts(counts: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(counts, np.finfo(np.float32).tiny))


@dataclass(frozen=True)
class Side:
    """The users, or the items."""

    posterior: np.ndarray
    """Float32, (rows + 1) x parts x (rank + 1), with the bias last.

    The parts are the mean and, for the Bayesian method, the variance and the covariance with the
    bias. The extra row, which the position -1 finds, stands for any ID with no ratings.
    """
    counts: np.ndarray
    prior: Prior | None = None

    def known(self, positions: np.ndarray) -> np.ndarray:
        return (positions >= 0) & (self.counts[positions] > 0)


@dataclass(frozen=True)
class Fitted:
    """A standardised rating is the product of the factors plus the two biases."""

    scale: Scale
    noise: float
    """The variance of a standardised rating around that value."""
    users: Side
    items: Side
    pattern: Pattern | None
    of_counts: bool = False
    """Whether the values that were fitted are the logarithms of counts."""

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Turn ratings or counts into the fit's units."""
        return log_counts(values) if self.of_counts else values

    def decode(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values) if self.of_counts else values

    @property
    def rank(self) -> int:
        return self.items.posterior.shape[2] - 1

    def without_users(self) -> "Fitted":
        """Return what a task needs of the fit, when it is given its own users apart."""
        side = self.users
        return replace(self, users=Side(side.posterior[-1:].copy(), side.counts[:0], side.prior))

    def weakest_signal(self) -> float:
        """Return the variance that the least useful dimension explains, over the noise."""
        spreads = []
        for side in (self.users, self.items):
            step = -(-len(side.counts) // _SAMPLE)
            means, weights = side.posterior[:-1:step, 0, :-1], side.counts[::step] + 1e-9
            spreads.append(np.atleast_2d(np.cov(means.T, aweights=weights, bias=True)))
        return float(np.linalg.eigvals(spreads[0] @ spreads[1]).real.min() / self.noise)
