"""What a notebook shows for a model."""

import numpy as np

from srpca_dask.model.model import Model
from srpca_dask.ratings.html import card, counted

_STOPPED = {
    "converged": "converged",
    "max_iter": "stopped by max_iter",
    "max_time": "stopped by max_time",
    "interrupted": "interrupted",
}


def model_html(call: str, model: Model | None) -> str:
    if model is None:
        return card(call, "not fitted", {"Next": "fit(ratings), or SRPCA.load(path)"})
    fitted, last = model.fitted, model.history[-1]
    origin = {"paper": "the paper's Algorithm 1", "fast": "the paper's Algorithm 2"}
    users, items = fitted.users.counts, fitted.items.counts
    rows = {
        "Method": f"{model.method} ({origin.get(model.method, 'the Bayesian extension')})",
        "Rank": str(fitted.rank),
        "Trained on": f"{counted(int(users.sum()), 'rating')} by "
        f"{counted(np.count_nonzero(users), 'user')} of "
        f"{counted(np.count_nonzero(items), 'item')}",
        "Ratings": f"{fitted.scale.low:g} to {fitted.scale.high:g}, mean {fitted.scale.mean:.3g}",
        "Fit": f"{counted(len(model.history), 'iteration')} in {last['seconds']:,.1f} s",
        "Training error": f"{last['error']:.4g} (mean squared, standardised)",
    }
    return card(call, _STOPPED.get(model.stopped, model.stopped), rows)
