"""Saves the loop's state, so that a fit can go on after its client or scheduler has died."""

import logging
import time
from typing import Any

import numpy as np

from srpca_dask.engine.passes import Passes, Spread
from srpca_dask.stores.arrays import read_arrays, write_arrays
from srpca_dask.stores.inspection import is_store
from srpca_dask.stores.location import StorePath
from srpca_dask.stores.manifest import IncompleteError

logger = logging.getLogger(__name__)

_WORK_PER_SAVE = 5  # wait this many times as long as a save took before the next


class Checkpoint:
    """A checkpoint store for one fit, which ``identity`` describes in JSON values."""

    def __init__(self, path: StorePath, identity: dict[str, Any], max_iter: int) -> None:
        self._path, self._identity, self._max_iter = path, identity, max_iter
        self._due, self._saved = 0.0, 0

    def load(self, passes: Passes) -> tuple[dict[str, Any], list[dict[str, float]]] | None:
        if not is_store(self._path):
            return None
        try:
            attrs, arrays = read_arrays(self._path, "checkpoint")
        except IncompleteError:  # killed during the first save, so there is nothing to resume
            return None
        history = attrs["history"]
        other = [key for key, value in self._identity.items() if attrs["fit"].get(key) != value]
        if len(history) > self._max_iter:
            other.append("max_iter")
        if other:
            raise ValueError(
                f"The checkpoint {self._path} was made with different {', '.join(other)}. Repeat "
                "that fit's data and settings, or delete the checkpoint or use another path."
            )
        logger.info("Resuming from iteration %d of %s.", len(history), self._path)
        self._saved = len(history)
        return arrays | {name: passes.spread(arrays[name]) for name in attrs["spread"]}, history

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def save(self, passes: Passes, state: dict[str, Any], history: list[dict[str, float]]) -> None:
        if len(history) == self._saved:
            return
        began = time.perf_counter()
        spread = [name for name, value in state.items() if isinstance(value, Spread)]
        arrays: dict[str, np.ndarray] = state | {
            name: passes.collect(state[name]) for name in spread
        }
        attrs = {"fit": self._identity, "history": history, "spread": spread}
        write_arrays(self._path, "checkpoint", attrs, arrays)
        self._saved = len(history)
        self._due = time.perf_counter() + _WORK_PER_SAVE * (time.perf_counter() - began)
