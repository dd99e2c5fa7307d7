"""What a run is made from, and how to tell that a version was made from the same."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from srpca_dask.estimator import SRPCA
from srpca_dask.methods.settings import check_settings
from srpca_dask.ratings import Ratings, summaries
from srpca_dask.readers import fingerprint
from srpca_dask.refresh import validation

_LIST_DEFAULTS = {"n": 10, "by": "score", "min_ratings": 1, "like": None}


class Input(NamedTuple):
    paths: list[str]
    """Every file, folder or glob that `read` opens."""
    options: dict[str, Any]
    read: Callable[[], Ratings]

    def fingerprint(self) -> str:
        """Hash the bytes and how they are read, without parsing them."""
        return _hash([fingerprint(self.paths), self.options])

    def check_apart_from(self, directory: Path) -> None:
        for path in self.paths:
            if directory.resolve().is_relative_to(Path(path).expanduser().resolve()):
                raise ValueError(
                    f"{directory} is within the input {path}, so the output would be read as "
                    "input. Publish to a folder outside it."
                )


def digest(ratings: Ratings) -> str:
    """Hash the ratings and titles, whatever the files' format and the order of their rows."""
    titles = None if ratings.titles is None else ratings.titles.to_csv()
    return _hash([summaries.digest(ratings), titles])


def settings_of(params: dict[str, Any], listing: dict[str, Any]) -> dict[str, Any]:
    """Return all that decides a version besides its ratings, as the report holds it."""
    model = SRPCA(**params).get_params()
    check_settings(**model)
    del model["progress"]
    ids = {name: _summary(listing.get(name)) for name in ("allow", "exclude")}
    return {
        "model": model,
        "lists": _LIST_DEFAULTS | listing | ids,
        "validation": {"share": validation.SHARE, "seed": validation.SEED},
    }


def _summary(ids: Any) -> dict[str, Any] | None:
    if ids is None:
        return None
    distinct = sorted(set(map(str, ids)))
    return {"n_items": len(distinct), "digest": _hash(distinct)}


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
