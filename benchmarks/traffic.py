"""Bytes and tasks of one iteration, as the cluster grows."""

import time
from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.measuring import Options, Target, cluster, isolated, show
from benchmarks.workload import STANDARD, Shape
from srpca_dask import SRPCA
from srpca_dask.loaders import make_ratings

_FEW, _MORE = 2, 12


def traffic(options: Options) -> Iterator[Target]:
    """Neither figure depends on the number of ratings, so a tenth of them is enough."""
    shape = STANDARD.times(0.1 * options.size)

    def row(workers: int) -> list[str]:
        sent, tasks, seconds = isolated(_per_iteration, shape, workers)
        each = f"{sent / workers / shape.items:.0f}", f"{tasks:.0f}", f"{seconds / tasks * 1e3:.2f}"
        return [str(workers), f"{sent / 1e6:.0f}", *each]

    head = ["Workers", "MB an iteration", "Bytes a worker and item", "Tasks an iteration"]
    show([*head, "CPU ms a task, client and scheduler"], map(row, (2, 4, 8)))
    yield from ()


def _per_iteration(shape: Shape, workers: int) -> np.ndarray:
    """Take the difference between a short fit and a longer one. All loopback traffic counts."""
    with cluster(workers) as client:
        ratings = make_ratings(*shape).persist()

        def counters() -> np.ndarray:
            cards = psutil.net_io_counters(pernic=True)
            sent = sum(card.bytes_sent for name, card in cards.items() if name.startswith("lo"))
            tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
            return np.array([sent, sum(tasks.values()), time.process_time()])

        def spent(iterations: int) -> np.ndarray:
            before = counters()
            SRPCA(tol=0, max_iter=iterations, lists="quick", progress=False).fit(ratings)
            return counters() - before

        spent(1)
        return (spent(_MORE) - spent(_FEW)) / (_MORE - _FEW)
