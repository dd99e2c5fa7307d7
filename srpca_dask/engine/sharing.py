"""Passes the other way round: broadcast one value, and map over parts of the items."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dask.delayed import Delayed

from srpca_dask.engine.scheduling import Graph, Scheduler

T = TypeVar("T")


class Shared:
    """A value that is computed on one worker, and goes from there to each that needs it."""

    def __init__(self, value: Delayed) -> None:
        self._scheduler = Scheduler()
        self._threads = self._scheduler.threads()
        (self._held,) = self._scheduler.hold([value], self._threads[:1])

    @property
    def n_threads(self) -> int:
        return len(self._threads)

    def map(self, function: Callable[[Any, Any], T], parts: Sequence[Any]) -> list[T]:
        """Return ``function(value, part)`` for each part, with the parts dealt to the threads."""
        graph, threads = Graph(), self._scheduler.threads()
        tasks = [
            graph.add(function, self._held, part, on=threads[k % len(threads)])
            for k, part in enumerate(parts)
        ]
        return self._scheduler.fetch(self._scheduler.run(graph, tasks))
