"""What any method has learned, by position. It knows nothing of IDs."""

from dataclasses import dataclass

import numpy as np

from srpca_dask.methods.census import Scale
from srpca_dask.methods.pattern import Pattern
from srpca_dask.methods.priors import Prior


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

    @property
    def rank(self) -> int:
        return self.items.posterior.shape[2] - 1
