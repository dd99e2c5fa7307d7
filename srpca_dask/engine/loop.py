"""The one loop: step until the stopping rule, the iteration limit, the clock or Ctrl-C."""

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from srpca_dask.engine.checkpoint import Checkpoint
from srpca_dask.engine.interrupts import keeping_dropped_ctrl_c
from srpca_dask.engine.passes import Passes, Spread
from srpca_dask.engine.progress import Progress

State = dict[str, Any]
"""All that the next iteration depends on: NumPy arrays, and ``Spread`` ones on the workers."""
Record = dict[str, float]

# An array that stays on the workers descends from every earlier one, and the scheduler remembers
# the whole line. Sending it anew now and then bounds that graph, and the work a dead worker costs.
_FRESH_START_EVERY = 10


class Method(Protocol):
    def start(self) -> State: ...

    def step(self, state: State, done: int) -> tuple[State, Record]: ...

    def converged(self, history: Sequence[Record]) -> bool: ...


class Budget(NamedTuple):
    max_iter: int
    max_time: float | None
    began: float
    """When the fit began, by ``time.perf_counter``."""


class Outcome(NamedTuple):
    state: State
    history: list[Record]
    stopped: str
    """"converged", "max_iter", "max_time" or "interrupted"."""


def iterate(
    method: Method,
    passes: Passes,
    budget: Budget,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
) -> Outcome:
    """Run a method. Whatever ends it, the state is that of a whole iteration."""
    with keeping_dropped_ctrl_c() as raise_dropped:
        saved = checkpoint.load(passes) if checkpoint else None
        state, history = saved or (method.start(), [])
        began = budget.began - (history[-1]["seconds"] if history else 0)
        try:
            while not (stopped := _why_stop(method, history, budget)):
                raise_dropped()
                if history and len(history) % _FRESH_START_EVERY == 0:
                    passes.follow_workers()
                    state = {name: _sent_anew(passes, value) for name, value in state.items()}
                following, record = method.step(state, len(history))
                seconds = time.perf_counter() - began
                record = {"iteration": len(history) + 1, **record, "seconds": seconds}
                state, history = following, [*history, record]
                if checkpoint and checkpoint.is_due():
                    checkpoint.save(passes, state, history)
                progress.update(record)
            raise_dropped()
        except KeyboardInterrupt:
            if not history:
                raise
            stopped = "interrupted"
            kept = f"Interrupted: keeping the model of iteration {len(history)}."
            warnings.warn(kept, stacklevel=4)
    if checkpoint:
        checkpoint.save(passes, state, history)
    return Outcome(state, history, stopped)


def _why_stop(method: Method, history: list[Record], budget: Budget) -> str | None:
    if not history:
        return None
    if method.converged(history):
        return "converged"
    if len(history) >= budget.max_iter:
        return "max_iter"
    late = budget.max_time is not None and time.perf_counter() - budget.began >= budget.max_time
    return "max_time" if late else None


def _sent_anew(passes: Passes, value: Any) -> Any:
    return passes.spread(passes.collect(value)) if isinstance(value, Spread) else value
