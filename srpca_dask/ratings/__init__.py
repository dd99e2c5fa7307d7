"""Ratings by ID, in column blocks: how they are built, split and summarised."""

from srpca_dask.ratings.ratings import Ratings, require_ratings

__all__ = ["Ratings", "require_ratings"]
