"""The Bayesian method. It is this project's extension, and is not in the paper.

It keeps the paper's loop, gives eq. 18 a learned Gaussian prior, and updates the items in the
same way as the users. A standardised rating is z ~ N(p.u + b + c, noise), and with a = (p, 1) a
user's (u, c) has the posterior

    C    = inverse(sum over items of E[a a'] / noise + inverse(covariance))
    mean = C (sum over items of E[a (z - b)] / noise + inverse(covariance) (f B)')

under the prior N(f B, covariance). The workers' side of this is in ``bayes_steps``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srpca_dask.engine.loop import Record, State
from srpca_dask.engine.passes import Call, PerShard, Spread
from srpca_dask.kernels.moments import Table, layout
from srpca_dask.kernels.posterior import Evidence
from srpca_dask.methods import bayes_steps as steps
from srpca_dask.methods.bayes_start import cold_start, warm_start
from srpca_dask.methods.bayes_steps import Fixed
from srpca_dask.methods.fitted import Fitted, Side
from srpca_dask.methods.priors import (
    Prior,
    diagonalising_turn,
    feature_gram,
    learn_prior,
    make_features,
)
from srpca_dask.methods.problem import Problem

_SMALLEST_NOISE = 1e-5
_STRETCH = 1.5  # over-relaxation of the item step, which saves about a quarter of the iterations


class Belief(NamedTuple):
    """All that one iteration hands to the next."""

    items: Spread
    """The items' posteriors."""
    turn: np.ndarray
    """A change of basis that the priors have had and the items are still owed."""
    user_prior: Prior
    item_prior: Prior
    noise: float

    @classmethod
    def of(cls, state: State) -> "Belief":
        size = len(state["turn"])
        users, items = (Prior(*np.split(state[it], [-size])) for it in ("user_prior", "item_prior"))
        return cls(state["items"], state["turn"], users, items, float(state["noise"]))

    def as_state(self) -> State:
        return self._asdict() | {
            "user_prior": np.vstack(self.user_prior),
            "item_prior": np.vstack(self.item_prior),
            "noise": np.array(self.noise),
        }


class Bayes:
    def __init__(self, problem: Problem) -> None:
        assert problem.pattern is not None
        self.problem, self.pattern = problem, problem.pattern
        self.passes, self.census = problem.passes, problem.census
        self.item_features = make_features(self.census.item_counts, self.pattern.basis)
        self.item_gram = feature_gram(self.item_features)
        self.spread_features = self.passes.spread(self.item_features)
        basis = self.passes.spread(self.pattern.basis)
        self.user_features = PerShard(steps.user_features, (basis,))
        self.user_gram = np.asarray(sum(self.passes.map(steps.user_gram, self.user_features)))

    def start(self) -> State:
        rank, seed, earlier = self.problem.rank, self.problem.seed, self.problem.earlier
        if earlier is None:
            start = cold_start(self.passes, self.census, self.item_features, rank, seed)
        else:
            start = warm_start(earlier, self.census, self.pattern, self.item_features)
        items, turn = self.passes.spread(start.items), np.eye(rank + 1)
        return Belief(items, turn, start.user_prior, start.item_prior, start.noise).as_state()

    def step(self, state: State, done: int) -> tuple[State, Record]:
        """Solve the users and then the items, and learn the priors and the noise."""
        now = Belief.of(state)
        for_users, for_items = self._fixed(now, now.user_prior), self._fixed(now, now.item_prior)
        stretch = _STRETCH if done else 1.0

        # Broadcast the items, map the users' posteriors, and reduce to the items' posteriors.
        posteriors, totals = self.passes.reduce_then(
            Call(steps.sweep, now.items, self.user_features, for_users),
            Call(steps.solve_items, now.items, self.spread_features, for_items, stretch),
        )
        users: Evidence = totals["users"]
        items: Evidence = totals["items"]

        # noise = the mean of E[(z - p.u - b - c)^2]
        error = max(items.error + users.weighted[-1, -1], 0) / self.census.n_ratings
        # B = the regression of the means on f; covariance = that of the rest, plus the mean C
        user_prior = learn_prior(self.user_gram, users.cross, users.second)
        item_prior = learn_prior(self.item_gram, items.cross, items.second)
        # p.u is the same in any basis, and in this one the dropped parts of C cancel on average.
        turn = diagonalising_turn(users.weighted, items.weighted)
        opposite = np.linalg.inv(turn).T
        following = Belief(
            items=posteriors,
            turn=opposite,
            user_prior=user_prior.turned(turn),
            item_prior=item_prior.turned(opposite),
            noise=max(error, _SMALLEST_NOISE),
        )
        change = _fitted_change(totals["moves"], totals["partners"], self.item_gram[0, 0])
        return following.as_state(), {"error": error, "change": change}

    def converged(self, history: Sequence[Record]) -> bool:
        """The error turns round while the priors move, so the fit must have come to rest too."""
        if len(history) < 2:
            return False
        before, last = history[-2:]
        size, tol = max(last["error"], _SMALLEST_NOISE), self.problem.tol
        level = abs(last["error"] - before["error"]) < np.sqrt(tol) * size
        return bool(level and last["change"] < tol * size)

    def finish(self, state: State) -> Fitted:
        now = Belief.of(state)
        fixed = self._fixed(now, now.user_prior)
        counts, item_counts = self.passes.user_counts(), self.census.item_counts
        nobody = now.user_prior.unrated(self.user_gram, counts)
        solving = Call(steps.finish_users, now.items, self.user_features, fixed, nobody)
        users, _ = self.passes.by_user(solving, nobody)
        items = Table.of([self.passes.collect(now.items)], now.turn).posteriors(self.problem.rank)
        nothing = now.item_prior.unrated(self.item_gram, item_counts)
        items = np.concatenate([items, [nothing]], dtype=np.float32)
        items[np.flatnonzero(item_counts == 0)] = nothing
        return Fitted(
            scale=self.census.scale,
            noise=now.noise,
            users=Side(users, counts, now.user_prior),
            items=Side(items, item_counts, now.item_prior),
            pattern=self.pattern,
        )

    def _fixed(self, now: Belief, prior: Prior) -> Fixed:
        return Fixed(prior, now.noise, now.turn, self.census.scale)


def _fitted_change(moves: np.ndarray, partners: np.ndarray, n_items: float) -> float:
    """Estimate the mean squared change of the fitted ratings from the items' move.

    The part of the move that is a linear map of the factors is left out: the users undo it.
    """
    size = len(moves) // 2
    users = partners[layout(size - 1)[:-1, :-1]]
    left = moves[:size, :size]
    if n_items > 2 * size:  # with fewer items, a linear map explains any move
        left = (
            left
            - moves[:size, size:] @ np.linalg.lstsq(moves[size:, size:], moves[size:, :size])[0]
        )
    return max(float((left * users).sum() / users[-1, -1] ** 2), 0.0)
