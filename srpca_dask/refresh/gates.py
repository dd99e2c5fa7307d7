"""What a new version must pass. Each gate returns its objections, as sentences."""

import math
from typing import Any

Metrics = dict[str, Any]

_LEAST_GAIN = 0.01
# By luck of three standard errors, predictions that know nothing gain at most 3**2 / (2 n).
_LUCKY_GAIN = 4.5


def check_count(n_ratings: int, before: int, margin: float) -> list[str]:
    fall = (before - n_ratings) / before
    if fall <= margin:
        return []
    return [
        f"The ratings fell from {before:,} to {n_ratings:,}, by {fall:.1%}, and --max-shrink "
        f"allows {margin:.1%}. Check that the input is complete."
    ]


def check_quality(now: Metrics, before: Metrics | None, margin: float) -> list[str]:
    """Compare errors as shares of the mean rating's, which drift less than the errors do."""
    # A baseline that was already waived by --force does not stop every later night.
    if not _beats_mean(now) and (before is None or _beats_mean(before)):
        return [
            f"The model is not clearly better than the mean rating: its validation RMSE is "
            f"{now['rmse']:.4f} against {now['baseline_rmse']:.4f}, on {now['n_ratings']:,} "
            "ratings. Check that each rating belongs to its user and item."
        ]
    if before is None:
        return []
    # Two standard errors of an RMSE, as a share of it.
    noise = math.sqrt(2 / min(now["n_ratings"], before["n_ratings"]))
    limit = before["relative_rmse"] * (1 + margin + noise)
    if now["relative_rmse"] <= limit:
        return []
    return [
        f"The validation RMSE rose from {before['relative_rmse']:.3f} to "
        f"{now['relative_rmse']:.3f} of the mean rating's. The limit is {limit:.3f}: {margin:.1%} "
        f"more for --max-loss and {noise:.1%} for sampling noise. Check the ratings and any "
        "changed settings."
    ]


def _beats_mean(metrics: Metrics) -> bool:
    return bool(1 - metrics["relative_rmse"] > max(_LEAST_GAIN, _LUCKY_GAIN / metrics["n_ratings"]))
