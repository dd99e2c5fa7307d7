"""What lists know of the items beyond the fit, and the weights that blend it all."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srpca_dask.kernels.neighbours import Links
from srpca_dask.methods.lists.timeline import Clock, Trends


class Wide(NamedTuple):
    """Who has what at a higher rank than the fit's pattern. It may have no columns."""

    basis: np.ndarray
    scale: np.ndarray
    """An item's score is this, times its row's product with the sum of the user's rows."""


@dataclass(frozen=True)
class Signals:
    counts: np.ndarray
    """How many users have each item."""
    links: Links
    wide: Wide
    clock: Clock | None = None
    trends: Trends | None = None


class Weights(NamedTuple):
    """A feature's weight is ``base + by_activity * activity``."""

    base: dict[str, float]
    by_activity: dict[str, float]
    activity: tuple[float, float] = (0.0, 1.0)
    """The mean and the spread of log(1 + a user's number of items), which standardise it."""
    reliance: dict[str, float] = {}  # noqa: RUF012 (never changed)
    """Each group of features' share in the spread of the scores."""
    n_users: int = 0
    """How many users' hits they were learned from."""


@dataclass(frozen=True)
class Blend:
    kind: str
    """"next" or "any"."""
    signals: Signals
    weights: Weights
    repeat_weights: Weights
    """For lists that may hold the user's own items."""


def describe_reliance(weights: Weights) -> str:
    if not weights.n_users:
        return "fixed weights, as there were no hits to learn from"
    shares = (f"{group} {share:.0%}" for group, share in weights.reliance.items() if share >= 0.005)
    return ", ".join(shares)
