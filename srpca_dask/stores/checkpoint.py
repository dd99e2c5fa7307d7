"""Saves a fit's state, so that it can go on after its client or scheduler has died."""

import logging
import time
from typing import Any

import numpy as np

from srpca_dask.engine.loop import Record, State
from srpca_dask.engine.passes import Passes, Spread
from srpca_dask.stores.arrays import read_arrays, write_arrays
from srpca_dask.stores.location import Location, StorePath
from srpca_dask.stores.manifest import IncompleteError, generations

logger = logging.getLogger(__name__)

_WORK_PER_SAVE = 5  # wait this many times as long as a save took before the next
_STEP = "step."


class Checkpoint:
    """A checkpoint store for one fit, which ``identity`` describes in JSON values.

    It holds the loop's state, and the results of the steps that follow the loop.
    """

    def __init__(self, path: StorePath, identity: dict[str, Any], max_iter: int) -> None:
        self._path, self._identity, self._max_iter = path, identity, max_iter
        self._due = 0.0
        self._attrs: dict[str, Any] = {"fit": identity, "history": []}
        self._arrays: dict[str, np.ndarray] = {}

    def load(self, passes: Passes) -> tuple[State, list[Record]] | None:
        if not generations(Location.of(self._path)):  # a failure to look is no fresh start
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
        self._attrs, self._arrays = attrs, arrays
        state = {name: it for name, it in arrays.items() if not name.startswith(_STEP)}
        return state | {name: passes.spread(arrays[name]) for name in attrs["spread"]}, history

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def save(self, passes: Passes, state: State, history: list[Record]) -> None:
        if len(history) == len(self._attrs["history"]):
            return
        began = time.perf_counter()
        spread = [name for name, value in state.items() if isinstance(value, Spread)]
        arrays = state | {name: passes.collect(state[name]) for name in spread}
        self._write({"fit": self._identity, "history": history, "spread": spread}, arrays)
        self._due = time.perf_counter() + _WORK_PER_SAVE * (time.perf_counter() - began)

    def load_steps(self, identity: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the attributes and the arrays of the steps done, if they had this identity."""
        if self._attrs.get("steps_of") != identity:
            return {}, {}
        own = {name: it for name, it in self._arrays.items() if name.startswith(_STEP)}
        return self._attrs["steps"], {name.removeprefix(_STEP): it for name, it in own.items()}

    def save_steps(
        self, identity: Any, attrs: dict[str, Any], arrays: dict[str, np.ndarray]
    ) -> None:
        state = {name: it for name, it in self._arrays.items() if not name.startswith(_STEP)}
        own = {_STEP + name: values for name, values in arrays.items()}
        self._write(self._attrs | {"steps_of": identity, "steps": attrs}, state | own)

    def _write(self, attrs: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        write_arrays(self._path, "checkpoint", attrs, arrays)
        self._attrs, self._arrays = attrs, arrays
