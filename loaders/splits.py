"""The paper's protocol for ratings: remove a share at random, and repeat."""

from collections.abc import Iterator

from srpca_dask import checks
from srpca_dask.ratings import Ratings, require_ratings


def paper_splits(
    ratings: Ratings, removed: float = 0.5, replications: int = 100, seed: int = 0
) -> Iterator[tuple[Ratings, Ratings]]:
    """Split ratings again and again, as for the paper's Table 4.

    Parameters
    ----------
    ratings : Ratings
    removed : float
        The share that is held out. The paper uses 0.5 and 0.8.
    replications : int
        How many splits. The paper averages over 100.
    seed : int
        Replication ``k``, counting from 0, is ``ratings.split(removed, seed=seed + k)``.

    Returns
    -------
    iterator of (Ratings, Ratings)
        Training and test ratings. Each split is made when it is reached.
    """
    require_ratings("ratings", ratings)
    removed, seed = checks.share("removed", removed), checks.whole("seed", seed, 0)
    seeds = range(seed, seed + checks.whole("replications", replications, 1))
    return (ratings.split(removed, seed=each) for each in seeds)
