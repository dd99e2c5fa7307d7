"""``SRPCA``: the estimator, in scikit-learn's conventions."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from srpca_dask.lists import neighbours, ranking, recommending
from srpca_dask.lists.options import ListOptions
from srpca_dask.lists.training import check_lists, with_lists
from srpca_dask.methods.settings import check_settings
from srpca_dask.model import predicting
from srpca_dask.model.fitting import fit_model
from srpca_dask.model.html import model_html
from srpca_dask.model.model import Model
from srpca_dask.model.saving import load_model, save_model
from srpca_dask.ratings import Ratings, require_ratings
from srpca_dask.stores import StorePath


class NotFittedError(ValueError, AttributeError):
    """The estimator was used before it was fitted."""


class SRPCA:
    """Completes a matrix of ratings, and recommends from it.

    It runs on the active ``distributed.Client``, and otherwise on Dask's threads.

    Parameters
    ----------
    method : {"bayes", "paper", "fast"}
        "paper" and "fast" are Algorithms 1 and 2 of Chehade and Shi. "bayes" is this project's
        extension, with learned priors and nothing to tune.
    rank : int, optional
        The number of factors, capped by the numbers of users and items. For "bayes" it is only
        a ceiling, 16 by default. The paper's methods default to ten ratings for each unknown.
    tol : float, optional
        The paper's methods stop when the mean squared error of the standardised ratings improves
        by no more than this (default 1e-3). "bayes" stops when that error is level and the mean
        squared change of the fit is below this share of it (default 5e-5).
    max_iter : int, optional
        By default 50 for "bayes", and 200 for the paper's methods.
    random_state : int or None
        The seed. The same seed and ratings give the same model on any cluster, to rounding.
    init : {"mean", "gaussian"}
        How the paper's methods first fill the missing entries: with 0, or as in eq. 13.
    threshold : float, optional
        For "fast": lambda of eq. 21, as a standardised root mean squared error. By default 0.1.
    max_time : float, optional
        Start no iteration after this many seconds, and keep the model so far. So does Ctrl-C.
    progress : bool, optional
        Show a progress bar. By default only on a terminal and in a notebook.
    lists : {"next", "any", "quick"}, optional
        "next" and "any" learn a blend of several signals, from the latest ratings or from a
        random share. By default "next" if the ratings have usable times and are not one side of a
        random split, and otherwise "any". "quick" learns nothing more, and gives poorer lists. It
        is the default for the paper's methods, and what Ctrl-C or `max_time` leaves.

    Attributes
    ----------
    history_ : pandas.DataFrame
        A row for each iteration: iteration, error, seconds.
    rank_, n_iter_ : int
    stopped_ : {"converged", "max_iter", "max_time", "interrupted"}
    lists_ : {"next", "any", "quick"}
    user_factors_, item_factors_ : pandas.DataFrame
        By ID. A rating is ``mean_``, plus both biases, plus the product of the factors. For
        counts that sum is the logarithm.
    mean_ : float
    """

    def __init__(
        self,
        method: str = "bayes",
        rank: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: int | None = 0,
        *,
        init: str = "mean",
        threshold: float | None = None,
        max_time: float | None = None,
        progress: bool | None = None,
        lists: str | None = None,
    ) -> None:
        self.method = method
        self.rank = rank
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.init = init
        self.threshold = threshold
        self.max_time = max_time
        self.progress = progress
        self.lists = lists

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return {name: getattr(self, name) for name in _DEFAULTS}

    def set_params(self, **params: Any) -> "SRPCA":
        """Change constructor arguments, for the next `fit`."""
        if unknown := sorted(set(params) - set(_DEFAULTS)):
            raise ValueError(f"SRPCA has no setting {unknown[0]!r}. Use {', '.join(_DEFAULTS)}.")
        vars(self).update(params)
        return self

    def fit(
        self,
        ratings: Ratings,
        *,
        warm_start: "SRPCA | None" = None,
        checkpoint: StorePath | None = None,
    ) -> "SRPCA":
        """Learn from ratings. Each call starts afresh unless it is given a `warm_start`.

        Parameters
        ----------
        ratings : Ratings
        warm_start : SRPCA, optional
            An earlier model to start from. Items are matched by ID, and its rank is kept.
        checkpoint : str or PathLike, optional
            A store to save progress in. The same call resumes from it after a crash.
        """
        settings = check_settings(**self.get_params())
        require_ratings("The argument of fit", ratings)
        if warm_start is not None and not isinstance(warm_start, SRPCA):
            raise ValueError(
                f"warm_start={warm_start!r} is not a model. Pass a fitted or loaded SRPCA."
            )
        if checkpoint is not None and self.random_state is None:
            raise ValueError("A fit with random_state=None cannot be resumed. Give it a number.")
        warm = None if warm_start is None else warm_start._fitted()
        check_lists(ratings, settings)
        self._model = with_lists(fit_model(ratings, settings, warm, checkpoint), ratings, settings)
        return self

    def predict(
        self, users: Any, items: Any, return_std: bool = False, *, ratings: Ratings | None = None
    ) -> Any:
        """Predict ratings, clipped to the range seen. An unknown ID is a typical user or item.

        Parameters
        ----------
        users, items : ID or sequence of IDs
            Pairs. A single ID on one side goes with every ID on the other.
        return_std : bool
            Also return each rating's predictive standard deviation ("bayes" only).
        ratings : Ratings, optional
            Users who are new to the model are solved from their ratings here, without a refit.

        Returns
        -------
        numpy.ndarray, or a pair of them with `return_std`
        """
        model = self._fitted()
        if return_std and model.method != "bayes":
            raise ValueError(f"{model.method!r} gives no standard deviation. Fit method='bayes'.")
        if ratings is not None:
            require_ratings("ratings", ratings, some=False)
        rows = predicting.predict(model, users, items, bool(return_std), ratings)
        return tuple(rows) if return_std else rows[0]

    def predict_frame(self, pairs: Any, user: str = "user", item: str = "item") -> Any:
        """Add the columns prediction, std ("bayes" only) and known to a table of pairs.

        A Dask DataFrame gives a lazy one, which is predicted on the workers.
        """
        return predicting.predict_frame(self._fitted(), pairs, user, item)

    def evaluate(self, test: Ratings) -> dict[str, float]:
        """Score held-out ratings. Those of unknown users and items count too.

        Returns
        -------
        dict
            nmae (eq. 22: the MAE over the range of the ratings), mae, rmse, interval_coverage
            (the share inside the 90% interval; "bayes" only), n_ratings, and how many ratings
            have an unknown ID: n_unknown, n_unknown_users, n_unknown_items. The errors of counts
            are those of their logarithms.
        """
        return predicting.evaluate(self._fitted(), require_ratings("test", test))

    def recommend(
        self,
        ratings: Ratings,
        users: Any = None,
        n: int = 10,
        *,
        by: str = "score",
        allow: Any = None,
        exclude: Any = None,
        min_ratings: int = 1,
        like: float | None = None,
        repeats: bool = False,
        diversity: float = 0.0,
        explain: bool = False,
    ) -> pd.DataFrame:
        """List each user's best items among those that they have not rated.

        Parameters
        ----------
        ratings : Ratings
            What the users have rated. Users who are new to the model are solved from it, and
            users with no ratings get popular, well-liked items.
        users : ID or sequence of IDs, optional
            By default all users of `ratings`. For many users see `recommend_all`.
        n : int
            The length of a list, unless fewer items are left.
        by : {"score", "rating", "popularity"}
            The score makes the best lists. It is the item's share of the user's likely hits.
        allow : sequence of item IDs, optional
            List only these items.
        exclude : sequence of item IDs, dict or DataFrame, optional
            Never list these items. ``{user: items}``, or a frame with the columns user and item,
            gives each user exclusions of their own.
        min_ratings : int
            List only items with this many ratings in training.
        like : float, optional
            The rating from which a user likes an item. By default the mean rating, or any count.
        repeats : bool
            Whether items that the user already has may be listed, as in a grocery.
        diversity : float
            From 0 to 1: how much score to give up for items unlike those above them.
        explain : bool
            Add the column because: the user's own item that adds most to the score. It is
            missing where none adds anything.

        Returns
        -------
        pandas.DataFrame
            user, rank, item, score, rating (predicted) and, where known, title. With `explain`,
            because and because_title follow.
        """
        options = ListOptions(n, by, allow, exclude, min_ratings, like, repeats, diversity, explain)
        require_ratings("ratings", ratings, some=False)
        return recommending.recommend(self._fitted(), ratings, users, options)

    def recommend_all(self, ratings: Ratings, n: int = 10, **options: Any) -> Any:
        """Return the lists of all users of `ratings` as a lazy Dask DataFrame.

        The options and the columns are those of `recommend`.
        """
        require_ratings("ratings", ratings, some=False)
        return recommending.recommend_all(self._fitted(), ratings, ListOptions(n, **options))

    def evaluate_ranking(
        self,
        train: Ratings,
        test: Ratings,
        n: int = 10,
        *,
        hit: float | None = None,
        **options: Any,
    ) -> dict[str, float]:
        """Score the lists made from `train` against held-out ratings, on the workers.

        Parameters
        ----------
        train, test : Ratings
        n : int
            The length of a list. Other options are those of `recommend`.
        hit : float, optional
            A held-out rating of this or more is a hit. By default the mean training rating, or
            any count. Without `repeats`, a count of an item that the user has already is no hit.

        Returns
        -------
        dict
            ndcg, precision and recall, as means over the n_users with a hit to find; coverage,
            the share of the items in some list; and the same four for the most popular items,
            as popularity_ndcg and so on. If `train` has times and is not one side of a random
            split, trending_ndcg and so on are those of what was lately most popular.
        """
        given = require_ratings("train", train, some=False), require_ratings("test", test)
        return ranking.evaluate_lists(self._fitted(), *given, ListOptions(n, **options), hit)

    def similar_items(self, item: Any, n: int = 10, *, min_ratings: int = 1) -> pd.DataFrame:
        """Return the `n` items most like one: item, similarity, count and, where known, title."""
        return neighbours.similar_items(self._fitted(), item, n, min_ratings)

    def save(self, path: StorePath, *, storage_options: dict[str, Any] | None = None) -> None:
        """Save to a Zarr store at a path or URL, atomically replacing a model there."""
        save_model(path, self._fitted(), self.get_params(), storage_options)

    @classmethod
    def load(cls, path: StorePath, *, storage_options: dict[str, Any] | None = None) -> "SRPCA":
        """Open a model that `save` wrote. Over a million users' factors are read as needed."""
        model, params = load_model(path, storage_options)
        estimator = cls().set_params(**params)
        estimator._model = model
        return estimator

    @property
    def history_(self) -> pd.DataFrame:
        return pd.DataFrame(self._fitted().history)

    @property
    def rank_(self) -> int:
        return self._fitted().fitted.rank

    @property
    def n_iter_(self) -> int:
        return len(self._fitted().history)

    @property
    def stopped_(self) -> str:
        return self._fitted().stopped

    @property
    def lists_(self) -> str:
        return self._fitted().lists

    @property
    def mean_(self) -> float:
        return self._fitted().fitted.scale.mean

    @property
    def user_factors_(self) -> pd.DataFrame:
        return self._factors("users")

    @property
    def item_factors_(self) -> pd.DataFrame:
        return self._factors("items")

    def _factors(self, side: str) -> pd.DataFrame:
        model = self._fitted()
        rank, spread = model.fitted.rank, model.fitted.scale.spread
        means = getattr(model.fitted, side).posterior[:-1][:, 0] * [
            *[np.sqrt(spread)] * rank,
            spread,
        ]
        names = [*(f"factor_{k + 1}" for k in range(rank)), "bias"]
        return pd.DataFrame(means, getattr(model, side).rename(side[:-1]), names)

    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                "This SRPCA is not fitted. Call fit(ratings), or SRPCA.load(path)."
            )
        return self._model

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def __repr__(self) -> str:
        params = self.get_params().items()
        shown = (f"{name}={value!r}" for name, value in params if value != _DEFAULTS[name])
        return f"SRPCA({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return model_html(repr(self), vars(self).get("_model"))


_DEFAULTS = {name: part.default for name, part in inspect.signature(SRPCA).parameters.items()}
