"""The standardised problem that every comparison method starts from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    """A matrix with its columns centred and one scale for all, so that settings need no units.

    Centring gives the methods the column means that SRPCA has from eq. 12. The means are those of
    the observed entries, so they add one to the rank of an exactly low-rank matrix.
    """

    data: np.ndarray
    """Zero where missing."""
    observed: np.ndarray
    means: np.ndarray
    scale: float

    @classmethod
    def of(cls, x: np.ndarray) -> "Problem":
        """Standardise a matrix whose missing entries are NaN."""
        x = np.asarray(x, dtype=np.float64)
        observed = ~np.isnan(x)
        if x.ndim != 2 or not observed.any() or np.isinf(x).any():
            raise ValueError("Give a matrix of finite numbers and NaNs, with at least one number.")
        counts = observed.sum(axis=0)
        means = np.where(counts, np.nansum(x, axis=0) / np.maximum(counts, 1), np.nanmean(x))
        centred = np.where(observed, x - means, 0.0)
        scale = float(centred[observed].std()) or 1.0
        return cls(centred / scale, observed, means, scale)

    def restore(self, estimate: np.ndarray) -> np.ndarray:
        """Put an estimate back in the data's own units."""
        return estimate * self.scale + self.means
