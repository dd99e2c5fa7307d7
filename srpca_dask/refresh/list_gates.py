"""What the lists of a new version must pass."""

import math
from typing import Any, NamedTuple

from srpca_dask.refresh.gates import Metrics

_FEWEST_USERS = 30


class Verdict(NamedTuple):
    objections: list[str]
    notes: list[str]
    """What could not be judged, or passed and is worth knowing."""


def are_alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Tell whether lists with these settings can be compared from night to night."""
    return all(one[name] == other[name] for name in ("n", "by", "min_ratings", "like", "diversity"))


def check_lists(now: Metrics | None, before: Metrics | None, margin: float) -> Verdict:
    """Judge tonight's ranking metrics. ``before`` is last night's, if they are of like lists."""
    if now is None or now["n_users"] < _FEWEST_USERS:
        return Verdict([], ["Too few users have a held-out hit for the gates to judge the lists."])
    ours, popular = now["ndcg"], now["popularity_ndcg"]
    figures = f"their validation nDCG is {ours:.4f} against {popular:.4f}"
    # A baseline that was already waived by --force does not stop every later night.
    if _loses(now, margin) and not (before and _loses(before, margin)):
        advice = "Check that each row's user and item belong together, and any changed settings."
        return Verdict(
            [f"The lists are worse than the most popular items: {figures}. {advice}"], []
        )
    notes = []
    if ours <= popular + _noise(popular, now):
        notes.append(f"The lists are not clearly better than the most popular items: {figures}.")
    if before is None or before["n_users"] < _FEWEST_USERS:
        return Verdict([], [*notes, "There are no like lists to compare these with."])
    # Honest change moves popularity's figure too, so the lists must have fallen beside it as well.
    expected = before["ndcg"] * min(1, popular / (before["popularity_ndcg"] or 1e-9))
    limit = expected * (1 - margin) - _noise(expected, now)
    if ours >= limit:
        return Verdict([], notes)
    fall = (
        f"The lists' validation nDCG fell from {before['ndcg']:.4f} to {ours:.4f}, while the most "
        f"popular items' went from {before['popularity_ndcg']:.4f} to {popular:.4f}. The limit is "
        f"{limit:.4f}, with {margin:.0%} for --max-list-loss and sampling noise. Check that each "
        "row's user and item belong together, and any changed settings."
    )
    return Verdict([fall], notes)


def _loses(metrics: Metrics, margin: float) -> bool:
    popular = metrics["popularity_ndcg"]
    return bool(metrics["ndcg"] < popular * (1 - margin) - _noise(popular, metrics))


def _noise(ndcg: float, metrics: Metrics) -> float:
    """At least two standard errors of a mean of numbers from 0 to 1."""
    return 2 * math.sqrt(max(ndcg * (1 - ndcg), 0) / metrics["n_users"])
